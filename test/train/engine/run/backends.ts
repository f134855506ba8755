import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe } from "vitest";
import { allocate } from "../../../../src/train/engine/graph/graph.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { loadRuntime } from "../../../../src/train/engine/run/runtime.js";
import { targetFor } from "../../../../src/train/engine/run/target.js";
import { tensorOf } from "../../../../src/train/engine/tensor/tensor.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import { describeWith } from "../../../support/peers.js";
import { scratchFolder } from "../../../support/scratch.js";

/** Until the function that it gives is called, new programs run as they do without the addon. */
export function hideAddon() {
  const runtime = loadRuntime();
  const { direct } = runtime;
  runtime.direct = undefined;
  return () => {
    runtime.direct = direct;
  };
}

export function describeBothBackends(title, body) {
  describeWith(["compiler"], `${title}, with the addon`, body);
  describe(`${title}, without the addon`, () => {
    beforeAll(hideAddon);
    body();
  });
}

/**
 * Compiles `fn(trace, ...tensors)` for a batch of float32 inputs. It gives `{ milestones, ...options }`, with lists of
 * tensors for milestones.
 */
export async function programOf(batch, fn, device = "cpu") {
  const trace = new Trace(await targetFor(device));
  const { milestones, options } = trace.record(() => {
    const inputs = batch.map(({ shape }, at) => tensorOf(trace.input({ shape, dtype: "float32" }, at)));
    const { milestones = [], ...options } = fn(trace, ...inputs);
    return {
      options,
      milestones: milestones.map((list) => list.map(({ view }) => ({ view, target: allocate(view) }))),
    };
  });
  const program = await Program.compile(trace, milestones, options);
  const context = { batch: batch.map(({ data }) => data), isDummy: false, stream: [] };
  const targets = milestones.map((outputs) => outputs.map(({ target }) => target));
  return { program, context, targets, run: (onMilestone) => program.run(context, onMilestone) };
}

/** A made-up node with NVIDIA GPUs. */
export function nodeWithGpus(count, env) {
  const root = scratchFolder();
  for (let index = 0; index < count; index++) {
    const gpu = join(root, `proc/driver/nvidia/gpus/0000:0${7 + index}:00.0`);
    for (const folder of [gpu, join(root, "dev")]) mkdirSync(folder, { recursive: true });
    writeFileSync(join(gpu, "information"), `Device Minor: ${index}\n`);
    writeFileSync(join(root, `dev/nvidia${index}`), "");
  }
  return { root, env: { ...env } };
}
