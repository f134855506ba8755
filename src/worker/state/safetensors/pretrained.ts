// Finds the weights in a folder that Hugging Face's save_pretrained wrote.
import { readFile, realpath, stat } from "node:fs/promises";
import { dirname, isAbsolute, join, relative, sep } from "node:path";
import * as z from "zod/mini";
import { codeOf } from "../../../common/errors.js";
import { validateJson } from "../../../common/validate.js";
import { listOf } from "../../../common/wording.js";
import { HOW_TO_CONVERT, MAX_HEADER_BYTES } from "./header.js";

const PICKLE_NAME = /\.(bin|pt|pth|ckpt)$/i;
/** In order of preference. The second is the index of a variant, such as `model.safetensors.index.fp16.json`. */
const WEIGHTS_ENDINGS = [/\.safetensors\.index\.json$/, /\.safetensors\.index\.[^.]+\.json$/, /\.safetensors$/];

/** Which of a folder's files to read: its shard index, or its only weights. */
export function chooseWeights(names: readonly string[]): string {
  const usual = ["model.safetensors", "model.safetensors.index.json"].find((name) => names.includes(name));
  if (usual) return usual;
  // macOS leaves a `._name` beside each file that it copies to another file system.
  const visible = names.filter((name) => !name.startsWith("."));
  for (const ending of WEIGHTS_ENDINGS) {
    const found = visible.filter((name) => ending.test(name));
    if (found.some((name) => /-\d+-of-\d+\.safetensors$/.test(name))) {
      throw new Error("it has shards, but no model.safetensors.index.json that lists them; copy that file too");
    }
    if (found.length > 1) throw new Error(`it has ${listOf(found, " and ")}; give the path of the one to read`);
    if (found[0]) return found[0];
  }
  const pickle = visible.find((name) => PICKLE_NAME.test(name) && name !== "training_args.bin");
  if (pickle) throw new Error(`it has no safetensors file, only PyTorch's ${pickle}; ${HOW_TO_CONVERT}`);
  throw new Error(`it has no safetensors file${names.length > 0 ? `, only ${listOf(names, " and ")}` : ""}`);
}

/** The path of each shard that an index lists, with the names of the tensors that it should hold. */
export async function readShardIndex(path: string): Promise<Map<string, string[]>> {
  if ((await stat(path)).size > MAX_HEADER_BYTES) throw new Error("it is too large to be a shard index");
  const schema = z.object({ weight_map: z.record(z.string(), z.string()) });
  const index = validateJson(schema, decodeText(await readFile(path)), "shard index");
  const byFile = new Map<string, string[]>();
  for (const [name, file] of Object.entries(index.weight_map)) {
    if (!byFile.has(file)) byFile.set(file, []);
    byFile.get(file)!.push(name);
  }
  if (byFile.size === 0) throw new Error("its weight_map lists no tensors");
  const shards = new Map<string, string[]>();
  for (const [file, names] of byFile) {
    const shard = await shardPath(path, file);
    shards.set(shard, [...(shards.get(shard) ?? []), ...names]);
  }
  return shards;
}

/** Editors and shells on Windows add a byte-order mark, and may write UTF-16. */
function decodeText(bytes: Buffer): string {
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0;
  const isLittleEndian = bytes[0] === 0xff || bytes[1] === 0;
  try {
    const encoding = isBigEndian ? "utf-16be" : isLittleEndian ? "utf-16le" : "utf-8";
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error("it is not UTF-8 text; save it as UTF-8");
  }
}

async function shardPath(index: string, file: string): Promise<string> {
  const folder = dirname(index);
  const path = join(folder, file);
  const outside = new Error(`its shard ${JSON.stringify(file)} is outside the index's folder`);
  if (isAbsolute(file) || file.includes("\0") || !isInside(folder, path)) throw outside;
  if (PICKLE_NAME.test(file)) throw new Error(`its shard ${file} is a PyTorch file; ${HOW_TO_CONVERT}`);
  const real = await realpath(path).catch((error) => {
    throw codeOf(error) === "ENOENT" ? new Error(`its shard ${JSON.stringify(file)} is missing`) : error;
  });
  // In Hugging Face's cache the index and its shards are all links into one other folder.
  if (isInside(await realpath(folder), real) || dirname(real) === dirname(await realpath(index))) return path;
  throw outside;
}

function isInside(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route !== "" && route.split(sep)[0] !== ".." && !isAbsolute(route);
}
