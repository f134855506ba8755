import { expect, test } from "vitest";
import { runExample } from "./support.js";

test("two ranks train the mlp through a parameter server", async () => {
  const job = await runExample(3, "fashion-mnist/parameter-server.ts", ["--epochs", 2]);
  expect(Number(/test accuracy ([\d.]+)%/.exec(job.stdout)[1])).toBeGreaterThan(60);
});
