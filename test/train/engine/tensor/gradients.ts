import { batchTensors } from "../../../../src/train/engine/compile.js";
import { allocate } from "../../../../src/train/engine/graph/graph.js";
import { typesOf } from "../../../../src/train/engine/run/batch.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { targetFor } from "../../../../src/train/engine/run/target.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import * as ts from "../../../../src/train/index.js";

/** Makes a function that gives a loss, and then its gradients for the model's parameters. */
export function withGradients(model, loss) {
  return (...inputs) => {
    const value = loss(...inputs);
    return [value, ...ts.grad(value, model.parameters())];
  };
}

/** The memory that the engine plans for a function's activations. */
export async function plannedBytes(fn, ...inputs) {
  const trace = new Trace(await targetFor("cpu"));
  const views = trace.record(() => fn(...batchTensors(trace, typesOf(inputs))).map(({ view }) => view));
  const program = await Program.compile(trace, [views.map((view) => ({ view, target: allocate(view) }))]);
  program.release();
  return program.plannedBytes;
}
