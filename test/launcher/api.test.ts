import { PassThrough } from "node:stream";
import { LaunchError, launch, spawn, UsageError } from "@tsrun/elastic";
import { describe, expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { freePort, isAlive, Program, writeScript } from "../support/tsrun.js";
import { fixture } from "./support.js";

const quiet = () => ({ stdout: new PassThrough().resume(), stderr: new PassThrough().resume() });
const FOREVER = { logLevel: "silent", entrypoint: "sleep", args: ["300"], noPython: true };

describe("launch", () => {
  test.each([
    ["value.ts", "export default (await Promise.resolve(process.env.RANK as string)) + process.argv[2];"],
    ["function.mjs", "export default async (suffix) => process.env.RANK + suffix;"],
    ["common.cjs", "if (require.main === module) module.exports = process.env.RANK + process.argv[2];"],
  ])("returns each rank's value from %s", async (name, source) => {
    const result = await launch({ ...quiet(), entrypoint: writeScript(name, source), args: ["x"], nprocPerNode: 2 });
    expect(result).toEqual({ results: ["0x", "1x"], restarts: 0, generation: 1, worldSize: 2 });
  });

  test.each([
    ["silent.cjs", "", undefined],
    ["silent.mjs", "", undefined],
    ["empty.mjs", "export default {};", {}],
  ])("tells no result from an empty one in %s", async (name, source, result) => {
    expect((await launch({ ...quiet(), entrypoint: writeScript(name, source) })).results).toStrictEqual([result]);
  });

  test("reports the lifecycle through a restart, and writes to the given streams", async () => {
    const [events, stdout] = [[], new PassThrough()];
    const { restarts } = await launch({
      ...quiet(),
      stdout,
      entrypoint: "sh",
      args: ["-c", 'echo "$WORD"; [ $TSRUN_GENERATION = 2 ]'],
      noPython: true,
      env: { WORD: "héllo" },
      maxRestarts: 1,
      onEvent: (event) => events.push(event),
    });
    const generation = ["started", "workerStarted", "workerExited"];
    expect(events.map(({ type }) => type)).toEqual(["statusPage", ...generation, "stopping", ...generation, "ended"]);
    expect(events[3]).toMatchObject({ rank: 0, exitCode: 1, failure: { pid: events[2].pid } });
    expect([restarts, String(stdout.read())]).toEqual([1, "héllo\nhéllo\n"]);
  });

  test("two nodes in one process each get their own ranks' results", async () => {
    const entrypoint = writeScript("rank.mjs", "export default Number(process.env.RANK) + 10;");
    const job = { ...quiet(), entrypoint, nnodes: 2, rdzvEndpoint: `127.0.0.1:${await freePort()}`, token: "secret" };
    const nodes = await Promise.all([0, 1].map((nodeRank) => launch({ ...job, nodeRank })));
    expect(nodes.map(({ results }) => ({ ...results }))).toEqual([{ 0: 10 }, { 1: 11 }]);
  });

  test("an abort stops the workers and rejects with its reason, whenever it comes", async () => {
    const [controller, reason, pids] = [new AbortController(), new Error("enough"), []];
    const onEvent = (event) => {
      if (event.type !== "workerStarted") return;
      pids.push(event.pid);
      controller.abort(reason);
    };
    const options = { ...FOREVER, nprocPerNode: 2, signal: controller.signal, onEvent };
    await expect(launch(options)).rejects.toBe(reason);
    await expect(launch(options)).rejects.toBe(reason);
    expect(pids.map(isAlive)).toEqual([false]);
  });

  test("an error in onEvent ends the job, and bad options are a UsageError", async () => {
    const onEvent = ({ type }) => type === "workerStarted" && expect.fail("from the listener");
    await expect(launch({ ...FOREVER, onEvent })).rejects.toThrow("from the listener");
    await expect(launch({ entrypoint: "missing.ts" })).rejects.toThrow(UsageError);
    await expect(launch({ ...FOREVER, nprocPerNode: 0 })).rejects.toThrow(/option nprocPerNode must be/);
  });

  test("an option or argument that it does not know is refused", async () => {
    await expect(launch({ ...FOREVER, maxRestart: 1 })).rejects.toThrow("did you mean maxRestarts?");
    await expect(launch({ ...FOREVER, rdzvConf: { timout: 1 } })).rejects.toThrow("did you mean timeout?");
    await expect(launch({ ...FOREVER, args: ["\ud800"] })).rejects.toThrow("option args must be");
    await expect(launch(FOREVER, ["x"])).rejects.toThrow("launch(options) takes no more arguments");
  });

  test("runs many at once, installs no handlers, and leaves no handles or descriptors", async () => {
    const program = `import { readdirSync } from "node:fs";
      import { launch } from "@tsrun/elastic";
      const listeners = () => [process, process.stdout, process.stderr].map((on) => on.eventNames().map((name) => String(name) + on.listenerCount(name))).join();
      await new Promise(setImmediate);
      const before = listeners();
      let handlesSignals = false;
      const onEvent = () => (handlesSignals ||= process.eventNames().some((name) => /^SIG/.test(String(name))));
      const run = (entrypoint) => launch({ entrypoint, noPython: true, onEvent }).then(() => "ok", (error) => error.name);
      await run("true");
      const descriptors = readdirSync("/dev/fd").length;
      const outcomes = await Promise.all(["false", ...Array(11).fill("true")].map(run));
      const handles = process.getActiveResourcesInfo().filter((name) => /Process|TCP|UDP|Timeout/.test(name));
      await new Promise(setImmediate);
      const same = listeners() === before;
      process.once("beforeExit", () => console.log(JSON.stringify({
        outcomes: [...new Set(outcomes)], handlesSignals, handles, leaked: readdirSync("/dev/fd").length - descriptors, same,
      })));`;
    const run = new Program([process.execPath, "--input-type=module", "-e", program], { cwd: packageFile(".") });
    expect([await run.exited, run.stderr]).toEqual([0, ""]);
    expect(run.records).toEqual([
      { outcomes: ["LaunchError", "ok"], handlesSignals: false, handles: [], leaked: 0, same: true },
    ]);
  });
});

describe("spawn", () => {
  const module = fixture("functions.ts");

  test("calls the function with its rank and cloned arguments", async () => {
    expect(await spawn(module, { ...quiet(), nprocs: 2, args: [Float32Array.of(1, 2), 5n] })).toEqual([
      { rank: 0, worldSize: 2, scaled: Float32Array.of(0, 0), factor: 5n },
      { rank: 1, worldSize: 2, scaled: Float32Array.of(1, 2), factor: 5n },
    ]);
  });

  test("carries values far larger than a socket's buffer", async () => {
    const [result] = await spawn(module, { ...quiet(), exportName: "large", args: [new Uint8Array(8_000_000)] });
    expect([result.length, result.at(-1)]).toEqual([8_000_000, 1]);
  });

  test("a rank that returns but leaves something open is ended, and says what", async () => {
    const stderr = new PassThrough();
    expect(await spawn(module, { exportName: "leaveServer", stderr })).toEqual([0]);
    expect(String(stderr.read())).toMatch(/rank 0 returned .*still open: .*TCPServerWrap/);
  });

  test("a failure stops the other ranks, and the error says which rank and why", async () => {
    const error = await spawn(module, { ...quiet(), nprocs: 2, exportName: "failOnRankOne" }).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(LaunchError);
    expect(error).toMatchObject({
      exitCode: 1,
      failures: [
        { rank: 1, exitCode: 1, message: expect.stringMatching(/^RangeError: rank one gives up\n.*functions.ts/) },
      ],
    });
  });

  test.each([
    [{ exportName: "absent" }, /exports no function named "absent"; it exports default, /],
    [{ exportName: "returnFunction" }, /return value cannot be sent/],
    [{ nproc: 2 }, "unknown option nproc; did you mean nprocs?"],
    [{ exportname: "large" }, "did you mean exportName?"],
    [{ args: [() => {}] }, /option args cannot be sent/],
    [{ args: [new Uint8Array(50 * 2 ** 20)] }, /over 64 MiB/],
  ])("refuses what cannot work (%#)", async (options, message) => {
    await expect(spawn(module, { ...quiet(), ...options })).rejects.toThrow(message);
  });
});
