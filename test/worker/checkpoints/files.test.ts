import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execa } from "execa";
import { describe, expect, test } from "vitest";
import { Checkpoints, readSafetensors, weightsSha256, writeSafetensors } from "../../../src/train/index.js";
import { inspectCheckpointFile } from "../../../src/worker/checkpoints/format.js";
import { copyElements, lazyReader } from "../../../src/worker/state/tensors.js";
import { describeWith, python } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { Weights } from "../../support/weights.js";

const state = {
  tensors: { mask: { data: Uint8Array.of(1, 0, 1), shape: [3] }, scalar: { data: Float64Array.of(0.1), shape: [] } },
  values: { best: Number.POSITIVE_INFINITY },
};

async function bytesOfFile(contents) {
  const path = join(scratchFolder(), "file.safetensors");
  await writeSafetensors(path, contents);
  return readFileSync(path);
}

/** Over the size up to which a file is read at once. */
const large = () => ({ data: new Float32Array(5_000_000).map((_, index) => index), shape: [1000, 5000] });

test("any flipped bit, cut or added byte is found", async () => {
  const bytes = await bytesOfFile(state);
  const path = join(scratchFolder(), "changed.safetensors");
  const isDamaged = async (changed) => {
    writeFileSync(path, changed);
    return "damage" in (await inspectCheckpointFile(path));
  };
  expect(await isDamaged(bytes)).toBe(false);
  for (let at = 0; at < bytes.length; at++) {
    expect(await isDamaged(bytes.subarray(0, at))).toBe(true);
    for (const bit of [at % 8, (at + 3) % 8])
      expect(await isDamaged(bytes.with(at, bytes[at] ^ (1 << bit)))).toBe(true);
  }
  expect(await isDamaged(Buffer.concat([bytes, Buffer.of(0)]))).toBe(true);
});

describe("a large file", () => {
  test("is read in ranges without being held, even after it was replaced, and `data` works as ever", async () => {
    const path = join(scratchFolder(), "large.safetensors");
    await writeSafetensors(path, {
      tensors: { w: large(), ids: { data: BigInt64Array.of(7n, 2n ** 40n), shape: [2] } },
    });
    const { tensors } = await readSafetensors(path);
    const digest = await weightsSha256({ tensors });
    await writeSafetensors(path, { tensors });
    expect(await weightsSha256(await readSafetensors(path))).toBe(digest);
    rmSync(path);
    const [range, id] = [new Float64Array(3), new Int32Array(1)];
    copyElements(tensors.w, range, 4_000_000);
    copyElements(tensors.ids, id);
    expect([...range, ...id]).toEqual([4_000_000, 4_000_001, 4_000_002, 7]);
    expect(() => copyElements(tensors.ids, id, 1)).toThrow("1099511627776 does not fit in Int32Array");
    expect(() => copyElements(tensors.w, range, 4_999_999)).toThrow("only 0 to 5000000 are here");
    expect(lazyReader(tensors.w)).toBeDefined();
    tensors.w.data[1] = -1;
    copyElements(tensors.w, range);
    expect([...range, { ...tensors.w }.data.at(-1)]).toEqual([0, -1, 2, 4_999_999]);
  });

  test("that is overwritten in place gives an error, not another model's numbers", async () => {
    const path = join(scratchFolder(), "large.safetensors");
    await writeSafetensors(path, { tensors: { w: large() } });
    const { tensors } = await readSafetensors(path);
    writeFileSync(path, readFileSync(path).fill(1, 1000));
    expect(() => tensors.w.data).toThrow(`${path} was overwritten`);
  });
});

describe("a shard index", () => {
  const one = { data: Float32Array.of(1), shape: [1] };
  async function folderWith(weightMap, encode = (text) => text) {
    const folder = join(scratchFolder(), "model");
    mkdirSync(folder);
    for (const path of ["a.safetensors", "../secret.safetensors"]) {
      await writeSafetensors(join(folder, path), { tensors: { w: one } });
    }
    symlinkSync("../secret.safetensors", join(folder, "link.safetensors"));
    symlinkSync("..", join(folder, "up"));
    writeFileSync(join(folder, "model.safetensors.index.json"), encode(JSON.stringify({ weight_map: weightMap })));
    return folder;
  }

  test.each([
    [{ w: "../secret.safetensors" }, "is outside the index's folder"],
    [{ w: "/etc/hostname" }, "is outside the index's folder"],
    [{ w: "link.safetensors" }, "is outside the index's folder"],
    [{ w: "up/secret.safetensors" }, "is outside the index's folder"],
    [{ w: "b.safetensors" }, '"b.safetensors" is missing'],
    [{ v: "a.safetensors" }, "says that a.safetensors holds v, but that file does not"],
    [{ w: "pytorch_model-00001-of-00002.bin" }, "save_pretrained"],
    [{ w: 3 }, "malformed shard index: weight_map.w"],
    [{}, "lists no tensors"],
  ])("of %j is refused", async (weightMap, message) => {
    await expect(readSafetensors(await folderWith(weightMap))).rejects.toThrow(message);
  });

  test.each(["utf8", "utf16le"])("is read with a byte-order mark in %s", async (encoding) => {
    const folder = await folderWith({ w: "a.safetensors" }, (text) => Buffer.from(`\uFEFF${text}`, encoding));
    expect((await readSafetensors(folder)).tensors).toEqual({ w: one });
  });

  test("is found under the name of a variant", async () => {
    const folder = await folderWith({ w: "a.safetensors" });
    renameSync(join(folder, "model.safetensors.index.json"), join(folder, "model.safetensors.index.fp16.json"));
    expect((await readSafetensors(folder)).tensors).toEqual({ w: one });
  });

  test("is followed through the links of Hugging Face's cache", async () => {
    const [blobs, snapshot] = [await folderWith({ w: "shard.safetensors" }), scratchFolder()];
    symlinkSync(join(blobs, "model.safetensors.index.json"), join(snapshot, "model.safetensors.index.json"));
    symlinkSync(join(blobs, "a.safetensors"), join(snapshot, "shard.safetensors"));
    expect((await readSafetensors(snapshot)).tensors).toEqual({ w: one });
  });
});

test.each([
  [["config.json"], "it has no safetensors file, only config.json"],
  [["pytorch_model.bin"], "only PyTorch's pytorch_model.bin; convert it"],
  [["a.safetensors", "b.safetensors"], "give the path of the one to read"],
  [["model-00001-of-00002.safetensors"], "no model.safetensors.index.json"],
  [["model.safetensors"], "model.safetensors: it is cut short, or is not a safetensors file; it looks like a Git LFS"],
])("a folder of %j is explained", async (names, message) => {
  const folder = scratchFolder();
  for (const name of names) writeFileSync(join(folder, name), "version https://git-lfs.github.com/spec/v1");
  await expect(readSafetensors(folder)).rejects.toThrow(message);
});

test("a sound file of a later version stops a restore, and is not passed over", async () => {
  const checkpoints = new Checkpoints(scratchFolder());
  await checkpoints.save({}, { step: 1 });
  const { path } = await checkpoints.save({}, { step: 2 });
  const blank = (await bytesOfFile(state))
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
save_file({"f32": weight, "f16": weight.half(), "bf16": weight.bfloat16()}, sys.argv[2])

folder = sys.argv[3]
kinds = ["e4m3fn", "e5m2", "e4m3fnuz", "e5m2fnuz", "e8m0fnu"]
float8 = {kind: torch.arange(256, dtype=torch.uint8).view(getattr(torch, "float8_" + kind)) for kind in kinds}
save_file(float8, folder + "/float8.safetensors")
save_file({kind: values.float() for kind, values in float8.items()}, folder + "/float32.safetensors")
torch.save({"w": weight}, folder + "/zipped.pt")
torch.save({"w": weight}, folder + "/old.bin", _use_new_zipfile_serialization=False)`;
    const foreign = join(folder, "foreign.safetensors");
    const [tensors, values] = JSON.parse((await execa(python, ["-c", script, path, foreign, folder])).stdout);
    expect(tensors).toEqual({
      "model.weight": ["torch.float32", [[1.5, -2]]],
      flags: ["torch.uint8", [7]],
      counts: ["torch.int64", [-3]],
    });
    expect(values).toMatchObject({ step: 9, state: { epoch: 2 } });
    const weight = { data: Float32Array.of(0.5, -3), shape: [1, 2] };
    expect((await readSafetensors(foreign)).tensors).toEqual({ f32: weight, f16: weight, bf16: weight });
    const read = async (name) => {
      const { tensors } = await readSafetensors(join(folder, name));
      return Object.fromEntries(Object.entries(tensors).map(([kind, { data }]) => [kind, [...data]]));
    };
    expect(await read("float8.safetensors")).toEqual(await read("float32.safetensors"));
    for (const name of ["zipped.pt", "old.bin"]) await expect(read(name)).rejects.toThrow(/torch\.save: convert it/);
  });
});

test("writeSafetensors refuses a folder, and says what to name instead", async () => {
  const folder = scratchFolder();
  await expect(writeSafetensors(folder, { tensors: {} })).rejects.toThrow(`such as ${folder}/model.safetensors`);
});
