import { readFileSync, statSync } from "node:fs";

const MAX_BYTES = 2 ** 26;
const BYTE_ORDER_MARKS: Record<string, string> = { fffe: "utf-16le", feff: "utf-16be" };

export interface Text {
  /** Every character that occurs, in order. */
  alphabet: string[];
  /** The text, as positions in the alphabet. */
  tokens: Int32Array;
}

/** Reads UTF-8, or UTF-16 with a byte-order mark. Line endings and accents are read the same however they are written. */
export function readText(path: string, minLength: number): Text {
  const text = decode(path).replace(/\r\n?/g, "\n").normalize();
  const alphabet = [...new Set(text)].sort();
  const positions = new Map(alphabet.map((character, position) => [character, position]));
  const tokens = new Int32Array(text.length);
  let length = 0;
  for (const character of text) tokens[length++] = positions.get(character)!;
  if (length < minLength) throw new Error(`${path} has ${length} characters, but training needs at least ${minLength}`);
  return { alphabet, tokens: tokens.subarray(0, length) };
}

export function decode(path: string): string {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile() || stats.size > MAX_BYTES) throw new Error(`${path} must be a text file of at most 64 MiB`);
  const bytes = readFileSync(path);
  const encoding = BYTE_ORDER_MARKS[bytes.toString("hex", 0, 2)] ?? "utf-8";
  const text = new TextDecoder(encoding).decode(bytes);
  // Which older encoding a file has cannot be told from its bytes. Binary files and unmarked UTF-16 have zeros.
  const flaws = ["\ufffd", "\0"].map((character) => text.indexOf(character)).filter((position) => position >= 0);
  if (flaws.length === 0) return text;
  const line = text.slice(0, Math.min(...flaws)).split("\n").length;
  throw new Error(
    `${path} is not text in UTF-8: line ${line} has a zero byte or an undecodable character; ` +
      "remove it, or convert the file, for example with: iconv -f windows-1252 -t utf-8",
  );
}
