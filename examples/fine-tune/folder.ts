// Reads and writes a model's folder as transformers' save_pretrained lays it out.
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Tokenizer } from "@huggingface/tokenizers";
import { readSafetensors, writeSafetensors } from "@tsrun/elastic/train";
import { Config, Gpt2 } from "./gpt2.js";

const KEPT_FILES =
  /^(tokenizer(_config)?|special_tokens_map|added_tokens|vocab|generation_config)\.json$|^merges\.txt$/;
/** Older folders hold each layer's causal mask among the weights. */
const MASK = /\.attn\.(masked_)?bias$/;

function readJson(folder: string, name: string): object {
  try {
    return JSON.parse(readFileSync(join(folder, name), "utf8"));
  } catch (error) {
    throw new Error(`cannot read ${join(folder, name)}: ${(error as Error).message}`);
  }
}

export function readConfig(folder: string): Config {
  const { data, error } = Config.safeParse(readJson(folder, "config.json"));
  if (data) return data;
  const { path, message } = error.issues[0]!;
  throw new Error(
    `${folder} is not a GPT-2 that this example can train; in config.json, ${path.join(".")}: ${message}`,
  );
}

/** Uses the folder's tokenizer. */
export function tokenize(folder: string, text: string): Int32Array {
  const settings = existsSync(join(folder, "tokenizer_config.json")) ? readJson(folder, "tokenizer_config.json") : {};
  const tokenizer = new Tokenizer(readJson(folder, "tokenizer.json"), settings);
  // The whole text at once would take fifty times its size. No token reaches past the end of a word.
  const pieces = text.match(/.{1,65536}\s*\S*/gs) ?? [];
  return Int32Array.from(pieces.flatMap((piece) => tokenizer.encode(piece, { add_special_tokens: false }).ids));
}

export async function readModel(folder: string, config: Config): Promise<Gpt2> {
  const saved = Object.entries((await readSafetensors(folder)).tensors).filter(([name]) => !MASK.test(name));
  // OpenAI's own weights were saved without the head, so their names lack the prefix.
  const named = saved.map(([name, tensor]) => [name.replace(/^(?!transformer\.|lm_head\.)/, "transformer."), tensor]);
  const model = new Gpt2(config);
  model.loadStateDict({ tensors: Object.fromEntries(named) });
  return model;
}

/** The tokenizer and the settings come from the `original` folder. */
export async function writeModel(folder: string, model: Gpt2, original: string): Promise<void> {
  const { tensors } = await model.stateDict();
  if (model.lm_head.weight === model.transformer.wte.weight) delete tensors["lm_head.weight"];
  await writeSafetensors(join(folder, "model.safetensors"), { tensors });
  for (const name of readdirSync(original).filter((file) => KEPT_FILES.test(file))) {
    writeFileSync(join(folder, name), readFileSync(join(original, name)));
  }
  const config = { ...readJson(original, "config.json"), torch_dtype: undefined, dtype: "float32" };
  writeFileSync(join(folder, "config.json"), JSON.stringify(config, null, 2));
}
