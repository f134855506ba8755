import { join } from "node:path";
import { expect, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { autocast, compile, DataParallel, exportOnnx, manualSeed, SGD } from "../../../src/train/index.js";
import { describeWith } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { expectAllClose, expectClose, floats, integers, weightsOf } from "../engine/arrays.js";
import { usePython } from "../engine/python-session.js";
import { Llama, ResNet, TextClassifier, UNet, VAE } from "./models.js";

const booleans = ({ data, shape }) => ({ data: Array.from(data, Boolean), shape });
const shifted = ({ data, shape }) => ({ data: data.map((value) => value + 1), shape });

const twins = [
  [ResNet, (size, seed) => [floats([size, 3, 24, 24], seed), integers([size], 10, seed)]],
  [Llama, (size, seed) => [integers([size, 9], 50, seed)]],
  [UNet, (size, seed) => [floats([size, 1, 11, 14], seed), booleans(integers([size, 1, 11, 14], 2, seed))]],
  [
    TextClassifier,
    (size, seed) => [integers([size, 6], 20, seed), shifted(integers([size], 6, seed)), integers([size], 3, seed)],
  ],
  [VAE, (size, seed) => [floats([size, 1, 8, 8], seed)]],
].map(([Model, batchOf]) => ({ name: Model.name, Model, batchOf }));

async function train({ Model, batchOf }, precision = undefined) {
  manualSeed(0);
  const model = new Model();
  const [state, losses, batches] = [await weightsOf(model), [], []];
  const optimizer = new SGD(model.parameters(), { lr: 0.05, momentum: 0.9, weightDecay: 0.01 });
  const trainer = new DataParallel(model, {
    optimizer,
    loss: (...batch) => autocast(precision, () => model.loss(...batch)),
  });
  for (let step = 0; step < 5; step++) {
    const batch = batchOf(4, step);
    const { loss, outputs } = await trainer.step(...batch);
    losses.push(loss);
    batches.push([
      ...batch.map(({ data, shape }) => ({ data: Array.isArray(data) ? Uint8Array.from(data) : data, shape })),
      ...outputs,
    ]);
  }
  return { model, state, losses: { data: losses, shape: [] }, batches };
}

const TRAIN = "import runpy; result = runpy.run_path(path)['train'](name, state, batches)";
const SERVE = `
import onnx, onnxruntime
onnx.checker.check_model(path, full_check=True)
session = onnxruntime.InferenceSession(path)
arrays = [(x.int() if x.dtype == torch.int64 else x).numpy() for x in inputs]
result = session.run(None, {port.name: array for port, array in zip(session.get_inputs(), arrays)})[0]
`;

describeWith(["pytorch"], "a model written from the manual", () => {
  const python = usePython();

  test.each(twins)(
    "$name trains as its twin does, also in bfloat16, and is served by ONNX Runtime",
    async (twin) => {
      const { model, state, losses, batches } = await train(twin);
      const expected = await python(TRAIN, {
        path: packageFile("test/train/twins/models.py"),
        name: twin.name,
        state,
        batches,
      });
      expectClose(losses, { data: expected.losses, shape: [] }, "the losses");
      expectAllClose(await weightsOf(model), expected.weights, 5e-5);

      const mixed = await train(twin, "bfloat16");
      expect(mixed.losses).not.toEqual(losses);
      expectClose(mixed.losses, losses, "the losses in bfloat16", 0.03);

      const [path, forward] = [join(scratchFolder(), "model.onnx"), (...inputs) => model.forward(...inputs)];
      const [example, inputs] = [1, 3].map((size) => twin.batchOf(size, 9).slice(0, model.forward.length));
      model.eval();
      await exportOnnx(path, forward, example, { dynamicBatch: true });
      expectClose(await python(SERVE, { path, inputs }), await compile(forward)(...inputs), "the served outputs");
    },
    120_000,
  );
});
