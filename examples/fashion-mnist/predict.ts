// Labels the test images with the latest checkpoint of train.ts. Each rank does its share, and rank 0 writes a CSV file:
//   tsrun --nproc-per-node 2 examples/fashion-mnist/predict.ts --checkpoint-dir DIR
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import { Checkpoints, compile, Sampler } from "@tsrun/elastic/train";
import { initProcessGroup } from "@tsrun/elastic/worker";
import { deviceChoice, oneOf, parseOrExit, printErrorsAsOneLine } from "../command-line.js";
import { loadSplit, SAMPLE_FOLDER, SIDE } from "./data.js";
import { models } from "./models.js";

const USAGE = `usage: tsrun [--nproc-per-node N] predict.ts --checkpoint-dir DIR [options]

  --checkpoint-dir DIR           where train.ts saved its checkpoints
  --model mlp|convnet            the one that was trained; default: mlp
  --data DIR                     Fashion-MNIST's or MNIST's four files; default: a small sample
  --device auto|cpu|webgpu|cuda  default: auto
  --output FILE                  default: predictions.csv`;

printErrorsAsOneLine();
const flags = parseOrExit(USAGE, () => {
  const { values } = parseArgs({
    options: {
      "checkpoint-dir": { type: "string" },
      model: { type: "string", default: "mlp" },
      data: { type: "string", default: SAMPLE_FOLDER },
      device: { type: "string", default: "auto" },
      output: { type: "string", default: "predictions.csv" },
    },
  });
  const folder = values["checkpoint-dir"];
  if (!folder) throw new Error("give --checkpoint-dir, the folder in which train.ts saved its checkpoints");
  const model = oneOf("--model", values.model, ["mlp", "convnet"]);
  return { ...values, folder, model, device: deviceChoice(values.device) };
});
const test = loadSplit(flags.data, "test");

const group = await initProcessGroup();
const model = models[flags.model]();
// A model that is given a trainer's state picks out its own part.
const checkpoint = await new Checkpoints(flags.folder).restore({ trainer: model }, { group });
if (!checkpoint) throw new Error(`${flags.folder} has no checkpoint; make one with train.ts --checkpoint-dir`);
model.eval();
const classify = compile((images) => model.forward(images).argmax(1), { device: flags.device });

const own: { image: number; predicted: number; label: number }[] = [];
for (const indices of new Sampler({ size: test.size, batchSize: 100, mode: "eval", group })) {
  const { images, labels } = test.batch(indices);
  const { data } = await classify({ data: images, shape: [indices.length, 1, SIDE, SIDE] });
  own.push(...indices.map((image, row) => ({ image, predicted: Number(data[row]), label: labels[row]! })));
}

const all = (await group.gatherObject(own))?.flat().sort((a, b) => a.image - b.image);
if (all) {
  const lines = all.map(({ image, predicted, label }) => `${image},${predicted},${label}\n`);
  mkdirSync(dirname(flags.output), { recursive: true });
  writeFileSync(flags.output, `image,predicted,label\n${lines.join("")}`);
  const correct = all.filter(({ predicted, label }) => predicted === label).length;
  console.log(`${checkpoint.path} labels ${correct} of ${all.length} images correctly; see ${flags.output}`);
}
await group.close();
