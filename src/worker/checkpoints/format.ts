// A checkpoint is one plain safetensors file (version 1), or a folder with a part from each rank (version 2). A part is
// a safetensors file too. It describes the whole state, and holds flat runs of elements, named `weight[0:100]`. The
// parts make a checkpoint if they cover every tensor, so no one file has to vouch for the rest.
import { basename, join } from "node:path";
import * as z from "zod/mini";
import { codeOf, messageOf, orNothing } from "../../common/errors.js";
import { validateJson } from "../../common/validate.js";
import { ARRAY_TYPES, type Dtype } from "../state/dtypes.js";
import { isFiniteTensor, nonFiniteValues } from "../state/non-finite.js";
import { DamagedFileError, VERSION_KEY } from "../state/safetensors/header.js";
import { SafetensorsReader } from "../state/safetensors/reader.js";
import { PLAIN_VERSION, writeNewFile } from "../state/safetensors/writer.js";
import {
  type Catalog,
  catalogOf,
  type Extent,
  extentOf,
  type Piece,
  pieceOf,
  type TensorInfo,
} from "../state/shards.js";
import type { StateDict } from "../state/stateful.js";
import { copyElements, dtypeOfTensor, type Elements, elementsIn } from "../state/tensors.js";

const PARTS_VERSION = "2";
const TENSORS_KEY = "tsrun.tensors";
const COMMITS_KEY = "tsrun.commits";
const OUTLINE_KEY = "tsrun.outline";
const PART_NAME = /^part-(\d+)\.([0-9a-f]{12})\.safetensors$/;
const RUN_NAME = /^(.*)\[(\d+):(\d+)\]$/s;

export function stepName(step: number): string {
  return `step-${String(step).padStart(9, "0")}`;
}

/** `saveId` tells the parts of one save from those of another save of the same step. */
export function partPath(folder: string, rank: number, saveId: string): string {
  return join(folder, `part-${String(rank).padStart(5, "0")}.${saveId}.safetensors`);
}

export function parsePartName(name: string): { rank: number; saveId: string } | undefined {
  const match = PART_NAME.exec(name);
  return match ? { rank: Number(match[1]), saveId: match[2]! } : undefined;
}

export function scoreIn(values: StateDict["values"]): number | undefined {
  return typeof values.score === "number" ? values.score : undefined;
}

/** What a checkpoint says of the program that saved it. Those from before these notes were kept say nothing. */
export interface Origin {
  /** How many commits `runElastic` had made. A save by hand may give any step. */
  commitCount: number | undefined;
  /** The outline of the state with which the program started. */
  initialOutline: string | undefined;
}

export function originOf({ header: { metadata } }: SafetensorsReader): Origin {
  const count = Number(metadata[COMMITS_KEY]);
  return { commitCount: Number.isSafeInteger(count) ? count : undefined, initialOutline: metadata[OUTLINE_KEY] };
}

/** What a file's header says, without reading or checking its tensors. Undefined if it cannot be read. */
export function peek(path: string): (Origin & { score: number | undefined }) | undefined {
  const reader = orNothing(() => new SafetensorsReader(path));
  const found = reader && orNothing(() => ({ ...originOf(reader), score: scoreIn(reader.values()) }));
  reader?.close();
  return found;
}

/** What one file is to hold. It is plain data, so that it can go to another thread. */
export interface FileData {
  catalog: Catalog;
  runs: (Extent & { data: Elements })[];
  /** If not, `runs` are the catalog's tensors, whole and in order. */
  isPart: boolean;
  origin: Origin;
}

/** Gives the names of the members that hold NaN or an infinity. */
export async function writeCheckpointFile(
  path: string,
  { catalog, runs, isPart, origin }: FileData,
): Promise<string[]> {
  const tensors = runs.map(({ name, start, end, data }, index) =>
    isPart
      ? [`${name}[${start}:${end}]`, { data, shape: [data.length] }]
      : [name, { data, shape: catalog.tensors[index]!.shape }],
  );
  const metadata = {
    [COMMITS_KEY]: origin.commitCount?.toString(),
    [OUTLINE_KEY]: origin.initialOutline,
    ...(isPart && { [VERSION_KEY]: PARTS_VERSION, [TENSORS_KEY]: JSON.stringify(catalog.tensors) }),
  };
  await writeNewFile(path, { tensors: Object.fromEntries(tensors), values: catalog.values, metadata });
  const nonFinite = runs.filter(({ data }) => !isFiniteTensor({ data, shape: [data.length] }));
  return [...nonFinite.map(({ name }) => name), ...nonFiniteValues(catalog.values.state)];
}

export function isPart(reader: SafetensorsReader): boolean {
  return TENSORS_KEY in reader.header.metadata;
}

export function verifyFile(reader: SafetensorsReader): Promise<void> {
  return reader.verify(parsePartName(basename(reader.path)) || isPart(reader) ? PARTS_VERSION : PLAIN_VERSION);
}

/** What a plain file or a part holds. The pieces can be read while the file is open. */
export function contentsOf(reader: SafetensorsReader): { catalog: Catalog; pieces: Piece[] } {
  const [tensors, values] = [reader.tensors(), reader.values()];
  if (!isPart(reader)) {
    const catalog = catalogOf({ tensors: Object.fromEntries(tensors), values });
    return { catalog, pieces: tensors.map(([name, tensor]) => pieceOf(name, tensor)) };
  }
  const pieces = tensors.map(([key, run]): Piece => {
    const [, name, first, last] = RUN_NAME.exec(key) ?? [];
    const [start, end] = [Number(first), Number(last)];
    if (name === undefined || end - start !== elementsIn(run.shape)) {
      throw new DamagedFileError(`${key} does not name its elements`);
    }
    return {
      name,
      start,
      end,
      dtype: dtypeOfTensor(run)!,
      read: (target, at) => copyElements(run, target, at - start),
    };
  });
  const dtype = z.enum(Object.keys(ARRAY_TYPES) as Dtype[]);
  const schema = z.array(z.object({ name: z.string(), dtype, shape: z.array(z.int().check(z.gte(0))) }));
  const described = validateJson(schema, reader.header.metadata[TENSORS_KEY]!, "list of tensors");
  return { catalog: { tensors: described, values }, pieces };
}

/** Other failures, such as a lack of permission or a newer format, are no reason to throw work away. */
export function damageOrThrow(error: unknown): { damage: string } {
  if (error instanceof DamagedFileError || codeOf(error) === "EIO") return { damage: messageOf(error) };
  throw error;
}

export type FileReport =
  { damage: string } | { tensors: TensorInfo[]; extents: Extent[]; score: number | undefined; nonFinite: string[] };

/** Reads a whole file, to find out whether it is worth keeping. */
export async function inspectCheckpointFile(path: string): Promise<FileReport> {
  let reader: SafetensorsReader | undefined;
  try {
    reader = new SafetensorsReader(path);
    await verifyFile(reader);
    const { catalog, pieces } = contentsOf(reader);
    const nonFinite = reader.tensors().flatMap(([, run], index) => (isFiniteTensor(run) ? [] : pieces[index]!.name));
    return {
      tensors: catalog.tensors,
      extents: pieces.map(extentOf),
      score: scoreIn(catalog.values),
      nonFinite: [...nonFinite, ...nonFiniteValues(catalog.values.state)],
    };
  } catch (error) {
    return damageOrThrow(error);
  } finally {
    reader?.close();
  }
}
