import { spawn } from "node:child_process";
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { afterAll, beforeAll, expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { describeWith, python } from "../support/peers.js";
import { samplesIn, typeSample, userFolder } from "../support/samples.js";
import { runTsrun } from "../support/tsrun.js";
import { example, runExample } from "./support.js";

describeWith(["pytorch"], "fine-tuning a folder that transformers saved", () => {
  let [root, peer, lines] = [];
  /** PyTorch's loss before each of ten steps, and after the last. */
  let expected: number[];
  const flags = (model, output, text = "text.txt") =>
    Object.entries({ model, output, text }).flatMap(([flag, name]) => [`--${flag}`, join(root, name)]);
  const answer = async () => JSON.parse((await lines.next()).value);
  const lossInTransformers = (folder) => {
    peer.stdin.write(`${join(root, folder)}\n`);
    return answer();
  };

  beforeAll(async () => {
    root = mkdtempSync(join(tmpdir(), "tsrun-fine-tune-"));
    writeFileSync(join(root, "text.txt"), "The ring turns 🙂, and the café's loss falls.\n".repeat(4));
    writeFileSync(join(root, "empty.txt"), "");
    writeFileSync(join(root, "config.json"), '{ "model_type": "llama" }');
    const options = { stdio: ["pipe", "pipe", "inherit"], env: { ...process.env, HF_HUB_OFFLINE: "1" } };
    peer = spawn(python, [packageFile("test/examples/fine-tune_peer.py"), root], options);
    lines = createInterface(peer.stdout)[Symbol.asyncIterator]();
    expected = await answer();
  }, 180_000);
  afterAll(() => {
    peer.kill();
    rmSync(root, { recursive: true });
  });

  test("two ranks take PyTorch's steps, and from_pretrained opens the result", async () => {
    const training = ["--epochs", 10, "--batch-size", 50, "--lr", 0.003];
    const job = await runExample(2, "fine-tune/train.ts", [...flags("new", "tuned"), ...training]);
    const printed = Array.from(job.stdout.matchAll(/epoch \d+: loss (\S+)/g), ([, loss]) => Number(loss));
    expect([...printed, await lossInTransformers("tuned")]).toEqual(expected.map((loss) => expect.closeTo(loss, 2.5)));
  });

  test("a folder laid out as OpenAI's trains too", async () => {
    await runExample(1, "fine-tune/train.ts", [...flags("old", "tuned-old"), "--epochs", 3, "--lr", 0.003]);
    expect(await lossInTransformers("tuned-old")).toBeLessThan(expected[0] - 1);
  });

  test("the manual's command runs", async () => {
    const folder = userFolder();
    const links = { examples: packageFile("examples"), gpt2: join(root, "new"), "book.txt": join(root, "text.txt") };
    for (const [name, target] of Object.entries(links)) symlinkSync(target, join(folder, name));
    const job = typeSample(samplesIn("models", "sh")[0], folder);
    expect([await job.exited, job.stdout]).toEqual([0, expect.stringContaining("loss")]);
  });

  test.each([
    [["new", "new"], "is not empty"],
    [[".", "unused"], "is not a GPT-2 that this example can train; in config.json, model_type"],
    [["absent", "unused"], "absent/config.json"],
    [["new", "unused", "empty.txt"], "has 0 tokens"],
  ])("%j is refused in one line", async (names, cause) => {
    const job = await runTsrun(["--log-level=silent", example("fine-tune/train.ts"), ...flags(...names)]);
    expect(job.exitCode).not.toBe(0);
    expect(job.stderr.split("\n")).toEqual([expect.stringContaining(cause), ""]);
  });
});
