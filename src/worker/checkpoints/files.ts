// Weights in and out of safetensors files, under their own names.
import { readdir, stat } from "node:fs/promises";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { checkNoMoreArguments } from "../../common/arguments.js";
import { messageOf } from "../../common/errors.js";
import { chooseWeights, readShardIndex } from "../state/safetensors/pretrained.js";
import { SafetensorsReader } from "../state/safetensors/reader.js";
import { replaceAtomically, writeNewFile } from "../state/safetensors/writer.js";
import { byName, firstGap, readPieces } from "../state/shards.js";
import type { HostTensor, StateDict } from "../state/stateful.js";
import { checkTensor, copyArray, lazyReader, lazyTensor } from "../state/tensors.js";
import { contentsOf, isPart, verifyFile } from "./format.js";
import { SMALL_BYTES } from "./io.js";
import { listCheckpoint } from "./listing.js";
import { describeGap } from "./load.js";

/**
 * Reads a safetensors file, a shard index, a folder from `save_pretrained`, or one checkpoint. A tensor stays in its
 * file until it is used. Half-precision and float8 tensors become float32.
 */
export async function readSafetensors(path: string, ...extra: never[]): Promise<StateDict> {
  checkNoMoreArguments("readSafetensors(path)", extra);
  const readers: SafetensorsReader[] = [];
  const open: Open = async (file) => {
    const reader = new SafetensorsReader(file);
    readers.push(reader);
    if (reader.isFromTsrun) await verifyFile(reader);
    return reader;
  };
  try {
    const state = await readAny(pathFrom(path), open);
    // Larger files stay open until nothing refers to their tensors.
    if (readers.reduce((sum, { size }) => sum + size, 0) > SMALL_BYTES) return state;
    const read = Object.entries(state.tensors).map(([name, { data, shape }]) => [name, { data, shape }]);
    for (const reader of readers) reader.close();
    return { tensors: Object.fromEntries(read), values: state.values };
  } catch (cause) {
    for (const reader of readers) reader.close();
    throw new Error(`cannot read ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** Writes one `stateDict()` under its own tensor names, atomically. */
export async function writeSafetensors(
  path: string,
  state: Pick<StateDict, "tensors"> & Partial<StateDict>,
  ...extra: never[]
): Promise<void> {
  checkNoMoreArguments("writeSafetensors(path, stateDict)", extra);
  try {
    if (typeof state?.tensors !== "object")
      throw new TypeError("it needs { tensors }, as from await model.stateDict()");
    // from_pretrained has looked for `format` in files that have any metadata.
    const contents = {
      ...asItIsNow({ tensors: state.tensors, values: state.values ?? {} }),
      metadata: { format: "pt" },
    };
    const file = pathFrom(path);
    // Unlike save_pretrained, this takes no folder. The rename would say so only after all the writing.
    if ((await stat(file).catch(() => undefined))?.isDirectory()) {
      throw new Error(`it is a folder; name a file, such as ${join(file, "model.safetensors")}`);
    }
    await replaceAtomically(file, (partial) => writeNewFile(partial, contents));
  } catch (cause) {
    throw new Error(`cannot write ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** Up to this size, the tensors are copied as the call is made, so the caller may train on without awaiting it. */
const COPIED_BYTES = 256 << 20;

function asItIsNow({ tensors, values }: StateDict): StateDict {
  const named = Object.entries(tensors);
  for (const [name, tensor] of named) checkTensor(name, tensor);
  const inMemory = named.filter(([, tensor]) => !lazyReader(tensor));
  const isCopied = inMemory.reduce((sum, [, { data }]) => sum + data.byteLength, 0) <= COPIED_BYTES;
  const copies = (isCopied ? inMemory : []).map(([name, tensor]) => [
    name,
    { ...tensor, data: copyArray(tensor.data) },
  ]);
  return { tensors: { ...tensors, ...Object.fromEntries(copies) }, values: structuredClone(values) };
}

type Open = (path: string) => Promise<SafetensorsReader>;

function pathFrom(path: string | URL): string {
  if (path instanceof URL) return fileURLToPath(path);
  if (typeof path !== "string" || path === "") throw new TypeError("that is not a path");
  return path;
}

async function readAny(path: string, open: Open): Promise<StateDict> {
  if ((await stat(path)).isDirectory()) {
    const [checkpoint, another] = await listCheckpoint(path, 0);
    if (another) throw new Error("it mixes the parts of several saves");
    if (checkpoint) return readParts(checkpoint.files, open);
    const name = chooseWeights(await readdir(path));
    return naming(name, () => readAny(join(path, name), open));
  }
  if (path.toLowerCase().endsWith(".json")) return readIndexed(path, open);
  const reader = await open(path);
  if (isPart(reader)) throw new Error("it is one rank's part of a checkpoint; give the path of its folder");
  return { tensors: Object.fromEntries(reader.tensors()), values: reader.values() };
}

async function readIndexed(index: string, open: Open): Promise<StateDict> {
  const tensors = new Map<string, HostTensor>();
  for (const [path, names] of await readShardIndex(index)) {
    const held = new Map(await naming(basename(path), async () => (await open(path)).tensors()));
    for (const name of names) {
      const tensor = held.get(name);
      if (!tensor) throw new Error(`it says that ${basename(path)} holds ${name}, but that file does not`);
      tensors.set(name, tensor);
    }
  }
  return { tensors: Object.fromEntries(tensors), values: {} };
}

async function readParts(files: readonly { path: string }[], open: Open): Promise<StateDict> {
  const parts = [];
  for (const { path } of files) parts.push(await naming(basename(path), async () => contentsOf(await open(path))));
  const { catalog } = parts[0]!;
  const pieces = parts.flatMap((part) => part.pieces);
  const gap = firstGap(catalog.tensors, pieces);
  if (gap) throw new Error(describeGap(gap));
  const held = byName(pieces);
  const tensors = catalog.tensors.map(({ name, dtype, shape }) => [
    name,
    lazyTensor(dtype, shape, (target, start) => void readPieces(held.get(name), target, start)),
  ]);
  return { tensors: Object.fromEntries(tensors), values: catalog.values };
}

async function naming<T>(file: string, read: () => Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (cause) {
    throw new Error(`${file}: ${messageOf(cause)}`, { cause });
  }
}
