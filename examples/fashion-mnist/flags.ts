import { mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { parseArgs } from "node:util";
import type { DeviceChoice } from "@tsrun/elastic/train";
import { deviceChoice, oneOf, parseOrExit, wholeNumber } from "../command-line.js";
import { SAMPLE_FOLDER } from "./data.js";

const USAGE = `usage: tsrun [--nproc-per-node N] train.ts [options]

  --model mlp|convnet            default: mlp
  --epochs N                     default: 3
  --batch-size N                 for each rank; default: 32
  --data DIR                     Fashion-MNIST's or MNIST's four files; default: a small sample
  --device auto|cpu|webgpu|cuda  default: auto
  --checkpoint-dir DIR           save there while training, and resume from there
  --commit-every N               the most steps that a fault can cost; default: 1
  --report FILE                  write accuracy, samplesPerSecond and weightsSha256 as JSON`;

const EPOCHS_AND_DATA = {
  epochs: { type: "string", default: "3" },
  data: { type: "string", default: SAMPLE_FOLDER },
} as const;

export interface Flags {
  model: "mlp" | "convnet";
  epochs: number;
  batchSize: number;
  data: string;
  device: DeviceChoice;
  checkpointDir: string | undefined;
  commitEvery: number;
  report: string | undefined;
}

export function readFlags(): Flags {
  return parseOrExit(USAGE, parseFlags);
}

function parseFlags(): Flags {
  const { values } = parseArgs({
    options: {
      model: { type: "string", default: "mlp" },
      ...EPOCHS_AND_DATA,
      "batch-size": { type: "string", default: "32" },
      device: { type: "string", default: "auto" },
      "checkpoint-dir": { type: "string" },
      "commit-every": { type: "string", default: "1" },
      report: { type: "string" },
    },
  });
  // Better to fail now than after the training.
  if (values.report) mkdirSync(dirname(values.report), { recursive: true });
  return {
    model: oneOf("--model", values.model, ["mlp", "convnet"]),
    epochs: wholeNumber("--epochs", values.epochs, 0),
    batchSize: wholeNumber("--batch-size", values["batch-size"], 1),
    data: values.data,
    device: deviceChoice(values.device),
    checkpointDir: values["checkpoint-dir"],
    commitEvery: wholeNumber("--commit-every", values["commit-every"], 1),
    report: values.report,
  };
}

/** The flags of the smaller examples. `command` shows how to run one. */
export function readEpochsAndData(command: string): Pick<Flags, "epochs" | "data"> {
  const usage = `usage: ${command} [options]

  --epochs N  default: 3
  --data DIR  Fashion-MNIST's or MNIST's four files; default: a small sample`;
  return parseOrExit(usage, () => {
    const { values } = parseArgs({ options: EPOCHS_AND_DATA });
    return { epochs: wholeNumber("--epochs", values.epochs, 0), data: values.data };
  });
}
