import { expect, test } from "vitest";
import { readText } from "../../examples/char-transformer/text.js";
import { scratchFolder } from "../support/scratch.js";
import { runTsrun, writeScript as writeFile } from "../support/tsrun.js";
import { example, runExample } from "./support.js";

test("the transformer learns a text on two ranks, and writes it again", async () => {
  const text = "the ring turns 🙂, the loss falls.\n".repeat(12);
  const job = await runExample(2, "char-transformer/train.ts", ["--text", writeFile("text.txt", text), "--steps", 60]);
  expect(job.stdout).toContain([...text].slice(0, 150).join(""));
});

test("its default text trains", async () => {
  const job = await runExample(1, "char-transformer/train.ts", ["--steps", 1]);
  expect(job.stdout).toMatch(/step 1: loss \d.*Four workers/s);
});

test("sharded, recomputed and in bfloat16, it resumes on fewer ranks and writes the text", async () => {
  const text = "the ring turns, the loss falls.\n".repeat(12);
  const flags = ["--text", writeFile("text.txt", text), "--checkpoint-dir", scratchFolder(), "--write", 40];
  const size = ["--layers", 1, "--width", 48, "--heads", 2, "--context", 16, "--batch-size", 8];
  const train = (ranks, steps, more) =>
    runExample(ranks, "char-transformer/train.ts", [...flags, ...size, "--steps", steps, ...more]);
  await train(3, 40, ["--shard", "parameters", "--precision", "bfloat16", "--recompute"]);
  const { stdout } = await train(2, 80, ["--shard", "gradients", "--precision", "float16"]);
  expect(stdout).toContain("resumed from step 40");
  expect(stdout).toContain(text.slice(0, 56));
});

test("a bad flag is one line", async () => {
  const job = await runTsrun([example("char-transformer/train.ts"), "--heads", 5]);
  expect(job.stderr).toContain("error: --heads must divide the width of 64, but is 5");
});

const TEXT = "café\nau lait\n";

test.each([
  ["a byte-order mark", Buffer.from(`\ufeff${TEXT}`)],
  ["Windows line endings", Buffer.from(TEXT.replaceAll("\n", "\r\n"))],
  ["decomposed accents", Buffer.from(TEXT.normalize("NFD"))],
  ["UTF-16LE", Buffer.from(`\ufeff${TEXT}`, "utf16le")],
  ["UTF-16BE", Buffer.from(`\ufeff${TEXT}`, "utf16le").swap16()],
])("a text reads the same with %s", (_, bytes) => {
  const { alphabet, tokens } = readText(writeFile("text.txt", bytes), 1);
  expect(Array.from(tokens, (token) => alphabet[token]).join("")).toBe(TEXT);
});

test.each([
  [Buffer.from(TEXT, "latin1"), /text\.txt is not text in UTF-8: line 1/],
  [Buffer.from("no mark", "utf16le"), /text\.txt is not text in UTF-8/],
  ["", /text\.txt has 0 characters, but training needs at least 1/],
])("a text that would be misread is refused (%#)", (bytes, message) => {
  expect(() => readText(writeFile("text.txt", bytes), 1)).toThrow(message);
});
