import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { expect, test } from "vitest";
import { Checkpoints, readSafetensors, weightsSha256, writeSafetensors } from "../../../src/train/index.js";
import { decodeSafetensors, encodeSafetensors } from "../../../src/worker/state/safetensors.js";
import { DamagedFileError } from "../../../src/worker/state/safetensors-header.js";
import { describeWith, python } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { Weights } from "../../support/weights.js";

const state = {
  tensors: { mask: { data: Uint8Array.of(1, 0, 1), shape: [3] }, scalar: { data: Float64Array.of(0.1), shape: [] } },
  values: { best: Number.POSITIVE_INFINITY },
};

test("any flipped bit, cut or added byte is found", () => {
  const bytes = encodeSafetensors(state);
  expect(decodeSafetensors(bytes)).toEqual(state);
  for (let at = 0; at < bytes.length; at++) {
    expect(() => decodeSafetensors(bytes.subarray(0, at))).toThrow(DamagedFileError);
    for (let bit = 0; bit < 8; bit++) {
      expect(() => decodeSafetensors(bytes.with(at, bytes[at] ^ (1 << bit)))).toThrow(DamagedFileError);
    }
  }
  expect(() => decodeSafetensors(Buffer.concat([bytes, Buffer.of(0)]))).toThrow(DamagedFileError);
});

test("reads bytes at any alignment", () => {
  expect(decodeSafetensors(Uint8Array.of(0, ...encodeSafetensors(state)).subarray(1))).toEqual(state);
});

test("a sound file of a later version stops a restore, and is not passed over", async () => {
  const checkpoints = new Checkpoints(scratchFolder());
  await checkpoints.save({}, { step: 1 });
  const { path } = await checkpoints.save({}, { step: 2 });
  const blank = encodeSafetensors(state)
    .toString("latin1")
    .replace('version":"1"', 'version":"2"')
    .replace(/[0-9a-f]{64}/, "0".repeat(64));
  writeFileSync(
    path,
    blank.replace("0".repeat(64), createHash("sha256").update(blank, "latin1").digest("hex")),
    "latin1",
  );
  await expect(checkpoints.restore({})).rejects.toThrow(/version 2, not 1; upgrade tsrun/);
});

test("writeSafetensors and readSafetensors name the file", async () => {
  const path = join(scratchFolder(), "weights.safetensors");
  await writeSafetensors(path, state);
  expect(await readSafetensors(path)).toEqual(state);
  const misshapen = { tensors: { w: { data: new Float32Array(3), shape: [2] } }, values: {} };
  await expect(writeSafetensors(path, misshapen)).rejects.toThrow(`${path}: w has 3 values but shape [2]`);
  writeFileSync(path, "PK\x03\x04 as torch.save would start");
  await expect(readSafetensors(path)).rejects.toThrow(`${path}: it is cut short, or is not a safetensors file`);
});

test("weightsSha256 depends on names, shapes and bits, but not on order", async () => {
  const { mask, scalar } = state.tensors;
  const variants = [
    { mask, scalar },
    { scalar, mask },
    { mask, other: scalar },
    { mask: { ...mask, shape: [1, 3] }, scalar },
  ];
  const digests = await Promise.all(variants.map((tensors) => weightsSha256({ tensors })));
  expect(digests.map((digest) => digests.indexOf(digest))).toEqual([0, 0, 2, 3]);
  expect(await weightsSha256(new Weights([0]))).not.toBe(await weightsSha256(new Weights([-0])));
});

describeWith(["pytorch"], "Python's safetensors", () => {
  test("opens a checkpoint, and writes files that we read", async () => {
    const folder = scratchFolder();
    const saved = { model: new Weights([1.5, -2]), flags: Uint8Array.of(7), counts: BigInt64Array.of(-3n), epoch: 2 };
    const { path } = await new Checkpoints(folder).save(saved, { step: 9 });
    const script = `
import json, sys, torch
from safetensors import safe_open
from safetensors.torch import save_file
with safe_open(sys.argv[1], "pt") as file:
    tensors = {name: [str(file.get_tensor(name).dtype), file.get_tensor(name).tolist()] for name in file.keys()}
    print(json.dumps([tensors, json.loads(file.metadata()["tsrun.values"])]))
weight = torch.tensor([[0.5, -3.0]])
save_file({"f32": weight, "f16": weight.half(), "bf16": weight.bfloat16()}, sys.argv[2])`;
    const foreign = join(folder, "foreign.safetensors");
    const [tensors, values] = JSON.parse((await execa(python, ["-c", script, path, foreign])).stdout);
    expect(tensors).toEqual({
      "model.weight": ["torch.float32", [[1.5, -2]]],
      flags: ["torch.uint8", [7]],
      counts: ["torch.int64", [-3]],
    });
    expect(values).toMatchObject({ step: 9, state: { epoch: 2 } });
    const weight = { data: Float32Array.of(0.5, -3), shape: [1, 2] };
    expect((await readSafetensors(foreign)).tensors).toEqual({ f32: weight, f16: weight, bf16: weight });
  });
});
