import { expect, test } from "vitest";
import { runTsrun } from "../support/tsrun.js";
import { example } from "./support.js";

test.each([
  ["train.ts", ["--data", "/nonexistent"], "/nonexistent"],
  ["train.ts", ["--epochs", "many"], "--epochs must be a whole number"],
  ["predict.ts", ["--checkpoint-dir", "/nonexistent"], "has no checkpoint"],
  ["parameter-server.ts", [], "give --nproc-per-node 2 or more"],
])("%s %j prints one line, and no stack", async (script, args, cause) => {
  const job = await runTsrun(["--log-level=silent", example(`fashion-mnist/${script}`), ...args]);
  expect(job.exitCode).not.toBe(0);
  expect(job.stderr.split("\n")).toEqual([expect.stringContaining(cause), ""]);
});
