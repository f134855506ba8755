// Weights go to disk in pieces, so exporting takes little memory and does not initialise or load a lazy parameter.
import { randomUUID } from "node:crypto";
import { mkdir, open, rename, rm, writeFile } from "node:fs/promises";
import { basename, dirname } from "node:path";
import { bytesOf } from "../../../worker/element-types.js";
import { allocate, byteLengthOf, sizeOf, type Value } from "../graph/graph.js";
import { encodeModel, externalInitializer, initializerHeader, type Presentation } from "../graph/onnx.js";
import type { Storage } from "../run/storage.js";
import type { Model } from "./model.js";

/** Protocol buffers end at 2 GiB. */
const MAX_MODEL_BYTES = 2 ** 31 - 1;
const PIECE_LENGTH = 2 ** 22;
/** Runtimes can map a weight into memory if it starts on a page. */
const ALIGNMENT = 4096;

type Pieces = AsyncIterable<Uint8Array> | Iterable<Uint8Array>;

async function* piecesOf(storage: Storage): AsyncGenerator<Uint8Array> {
  // This fetches it, if it is on a GPU.
  if (storage.isAllocated) await storage.read();
  const size = sizeOf(storage.shape);
  const buffer = allocate({ shape: [Math.min(size, PIECE_LENGTH)], dtype: storage.dtype });
  for (let start = 0; start < size; start += PIECE_LENGTH) {
    const piece = buffer.subarray(0, size - start);
    storage.readRange(piece, start);
    yield bytesOf(piece);
  }
}

async function* eachAfter(before: readonly Uint8Array[], storages: readonly Storage[]): AsyncGenerator<Uint8Array> {
  for (const [at, storage] of storages.entries()) {
    yield before[at]!;
    yield* piecesOf(storage);
  }
}

/** Replaces the files only once all of them have been written. */
async function writeAll(files: readonly [path: string, ...contents: Pieces[]][]): Promise<void> {
  const suffix = `.${randomUUID()}.partial`;
  try {
    for (const [path, ...contents] of files) {
      const file = await open(path + suffix, "wx");
      try {
        for (const pieces of contents) await writeFile(file, pieces);
        await file.sync();
      } finally {
        await file.close();
      }
    }
    for (const [path] of files) await rename(path + suffix, path);
  } finally {
    for (const [path] of files) await rm(path + suffix, { force: true });
  }
}

/** Puts the weights in a second file, `path`.data, if they would not fit in the model's or `external` says so. */
export async function writeModel(
  path: string,
  model: Model,
  presentation: Presentation & { nameOf(value: Value): string },
  external: boolean | undefined,
): Promise<void> {
  const [values, storages] = [[...model.weights.keys()], [...model.weights.values()]];
  const total = (sizes: number[]): number => sizes.reduce((sum, size) => sum + size, 0);
  const withAppended = (appendedBytes: number): Uint8Array => encodeModel(model, { ...presentation, appendedBytes });
  await mkdir(dirname(path), { recursive: true });

  const headers = values.map((value) => initializerHeader(presentation.nameOf(value), value));
  const weightBytes = total([...headers.map(({ length }) => length), ...values.map(byteLengthOf)]);
  const start = withAppended(weightBytes);
  const fits = start.length + weightBytes <= MAX_MODEL_BYTES;
  if (fits && !external) return writeAll([[path, [start], eachAfter(headers, storages)]]);
  if (external === false) throw new RangeError("an ONNX file holds at most 2 GiB, so this model needs externalData");

  let end = 0;
  const places = values.map((value) => {
    const length = byteLengthOf(value);
    const gap = new Uint8Array((ALIGNMENT - (end % ALIGNMENT)) % ALIGNMENT);
    const data = { location: `${basename(path)}.data`, offset: end + gap.length, length };
    end = data.offset + length;
    return { gap, reference: externalInitializer(presentation.nameOf(value), value, data) };
  });
  const [gaps, references] = [places.map(({ gap }) => gap), places.map(({ reference }) => reference)];
  await writeAll([
    [`${path}.data`, eachAfter(gaps, storages)],
    [path, [withAppended(total(references.map(({ length }) => length))), ...references]],
  ]);
}
