import { join } from "node:path";
import { expect, test } from "vitest";
import { checkNode, checkSharedMemory } from "../../../src/launcher/ctl/doctor/system-checks.js";
import { startServer } from "../../rendezvous/support.js";
import { scratchFolder } from "../../support/scratch.js";
import { runCtl } from "./support.js";

test("a sound node passes, with a line for each check", async () => {
  const { port } = await startServer();
  const doctor = await runCtl(["doctor", "--endpoint", `127.0.0.1:${port}`], { TSRUN_TOKEN: "secret" });
  expect(doctor.exitCode).toBe(0);
  const names = doctor.matches(/^(?:ok|warn) +(.+?) {2}/).map(([, name]) => name);
  expect(names.join()).toBe(
    "Node version,engine,GPUs,addon,shared memory,temporary folder,open files,address,endpoint",
  );
  expect(doctor.stdout).toMatch(/would advertise 127\.0\.0\.1\n.*answers, and has 0 jobs/);
});

test("each failed check says how to mend it", async () => {
  const { port } = await startServer();
  const missing = join(scratchFolder(), "missing");
  const doctor = await runCtl(
    ["doctor", "--json", "--endpoint", `127.0.0.1:${port}`, "--local-addr", "192.0.2.77"],
    { TSRUN_TOKEN: "wrong", TSRUN_ADDON: missing, TSRUN_TRANSPORT: "shm", TMPDIR: missing },
    ["sh", "-c", 'ulimit -n 200; exec "$@"', "sh"],
  );
  expect(doctor.exitCode).toBe(1);
  const failed = JSON.parse(doctor.stdout).checks.filter(({ status }) => status === "fail");
  expect(Object.fromEntries(failed.map(({ name, remedy }) => [name, remedy]))).toEqual({
    addon: expect.stringContaining("correct TSRUN_ADDON"),
    "temporary folder": expect.stringContaining("TMPDIR"),
    "open files": expect.stringContaining("nofile"),
    address: expect.stringContaining("--local-addr"),
    endpoint: expect.stringContaining("TSRUN_TOKEN"),
  });
});

test.each([
  ["20.9.0", "fail"],
  ["18.20.0", "fail"],
  ["20.19.0", "ok"],
  ["100.0.0", "ok"],
])("Node %s is a %s", (version, status) => {
  expect(checkNode(version, ">=20.19").status).toBe(status);
});

test.runIf(process.platform === "linux")("shared memory that is missing, or too small, is a warning", () => {
  const warning = { status: "warn", remedy: expect.stringContaining("--shm-size") };
  expect(checkSharedMemory(join(scratchFolder(), "missing"))).toMatchObject(warning);
  expect(checkSharedMemory(scratchFolder(), 2 ** 40)).toMatchObject(warning);
});
