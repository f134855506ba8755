import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { packageFile } from "../../../../src/package-file.js";
import { describeWith, swiftShaderIcd } from "../../../support/peers.js";
import { WITHOUT_ADDON } from "../../../support/ranks.js";
import { Program } from "../../../support/tsrun.js";

/** `run()` is one list of operators that takes far longer than a turn of the event loop. */
const PRELUDE = `
  const { compile } = await import("${pathToFileURL(packageFile("dist/train.js"))}");
  const powers = compile((x) => Array.from({ length: 40 }).reduce((y) => y.matmul(x), x).sum());
  const run = () => powers({ data: new Float32Array(256 * 256), shape: [256, 256] });`;

async function outcomeOf(script, env = {}) {
  const { TSRUN_ADDON } = process.env;
  const options = { cwd: packageFile(""), env: { TSRUN_ADDON, OMP_NUM_THREADS: "2", ...env } };
  const program = new Program([process.execPath, "--input-type=module", "-e", script], options);
  return [await program.exited, program.output.trim()];
}

describeWith(["compiler"], "a process that runs operators through the addon", () => {
  test("serves its event loop meanwhile, and can exit in the middle", async () => {
    const script = `${PRELUDE}
      await run();
      let turns = 0;
      const count = () => (++turns < 20 ? setImmediate(count) : process.exit(7));
      count();
      await run();`;
    expect(await outcomeOf(script)).toEqual([7, ""]);
  });

  test("survives the end of a worker thread that is in the middle of a run", async () => {
    const body = `${PRELUDE}
      const { parentPort } = await import("node:worker_threads");
      for (;;) await Promise.all([run(), parentPort.postMessage("running")]);`;
    const script = `${PRELUDE}
      await run();
      const { Worker } = await import("node:worker_threads");
      const worker = new Worker(new URL("data:text/javascript," + encodeURIComponent(${JSON.stringify(body)})));
      await new Promise((resolve) => worker.once("message", () => worker.once("message", resolve)));
      await worker.terminate();
      console.log((await run()).data[0]);`;
    expect(await outcomeOf(script)).toEqual([0, "0"]);
  });

  test("turns telemetry off even if only a worker thread imports the engine", async () => {
    const script = `
      const { Worker } = await import("node:worker_threads");
      const worker = new Worker(new URL("data:text/javascript," + encodeURIComponent(${JSON.stringify(`${PRELUDE} await run();`)})));
      worker.on("exit", () => console.log(process.env.ORT_DISABLE_TELEMETRY));`;
    expect(await outcomeOf(script, { ORT_DISABLE_TELEMETRY: undefined })).toEqual([0, "1"]);
  });

  test("serves its timers in a loop of tiny runs", async () => {
    const script = `${PRELUDE}
      const negate = compile((x) => x.neg());
      const tiny = () => negate({ data: new Float32Array(1), shape: [1] });
      for (let call = 0; call < 100; call++) await tiny();
      let fired = false;
      setTimeout(() => (fired = true), 20);
      while (!fired) await tiny();`;
    expect(await outcomeOf(script)).toEqual([0, ""]);
  });

  test("works after the script has used onnxruntime-node itself", async () => {
    const script = `
      const ort = await import("onnxruntime-node");
      await ort.InferenceSession.create(new Uint8Array(1), { logSeverityLevel: 4 }).catch(() => {});
      ${PRELUDE}
      console.log((await run()).data[0]);`;
    const telemetry = { ORT_DISABLE_TELEMETRY: "1" };
    expect(await outcomeOf(script, telemetry)).toEqual([0, expect.stringMatching(/slower Node binding.*\n0$/)]);
    expect(await outcomeOf(script, { ...telemetry, OMP_NUM_THREADS: "1" })).toEqual([0, "0"]);
  });
});

describeWith(["compiler", "swiftshader"], "a process that trains on WebGPU", () => {
  test.each([
    ["with", {}],
    ["without", WITHOUT_ADDON],
  ])("keeps its exit code when it exits straight after a step, %s the addon", async (_, env) => {
    const script = `
      const { Adam, DataParallel, Linear } = await import("${pathToFileURL(packageFile("dist/train.js"))}");
      const model = new Linear(512, 512);
      const loss = (x) => model.forward(x).sum();
      const trainer = new DataParallel(model, { device: "webgpu", optimizer: new Adam(model.parameters()), loss });
      for (const _ of [0, 1]) await trainer.step({ data: new Float32Array(512), shape: [1, 512] });
      process.exit(7);`;
    expect((await outcomeOf(script, { ...env, VK_ICD_FILENAMES: swiftShaderIcd }))[0]).toBe(7);
  });
});
