import { mkdir, readdir, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { codeOf } from "../../common/errors.js";
import { decodeSafetensors } from "../state/safetensors.js";
import { DamagedFileError } from "../state/safetensors-header.js";
import type { StateDict } from "../state/stateful.js";
import { peekValues, readWhole, syncFolder, writeAtomically } from "./files.js";
import { expired, type Retention } from "./retention.js";

const CHECKPOINT_NAME = /^step-(\d{1,16})\.safetensors$/;
const PARTIAL_NAME = /^step-\d+\.safetensors\.[0-9a-f]{12}\.partial$/;

export interface CheckpointFile {
  path: string;
  step: number;
  modifiedMs: number;
  /** Changes when the file does, and is the same for ranks that see one file. */
  identity: string;
  score?: number | undefined;
}

export function scoreIn(values: StateDict["values"]): number | undefined {
  return typeof values.score === "number" ? values.score : undefined;
}

/** One process's view of a checkpoint folder. Files with other names are never touched. */
export class CheckpointFolder {
  /** By identity, so that pruning reads each file at most once. */
  #verdicts = new Map<string, { isSound: boolean; score?: number | undefined }>();

  constructor(readonly path: string) {}

  pathOf(step: number): string {
    return join(this.path, `step-${String(step).padStart(9, "0")}.safetensors`);
  }

  async list(): Promise<CheckpointFile[]> {
    const names = (await readdir(this.path).catch(ignoreAbsence)) ?? [];
    const files = names.flatMap((name) => {
      const step = CHECKPOINT_NAME.exec(name)?.[1];
      return step ? [describe(join(this.path, name), Number(step)).catch(ignoreAbsence)] : [];
    });
    return (await Promise.all(files)).filter((file) => file !== undefined);
  }

  /** A file whose header cannot be read gets `unknownScore`. */
  async listWithScores(unknownScore: number): Promise<CheckpointFile[]> {
    const files = await this.list();
    for (const file of files) file.score = await peekValues(file.path).then(scoreIn, () => unknownScore);
    return files;
  }

  async write(step: number, score: number | undefined, bytes: Uint8Array): Promise<void> {
    const created = await mkdir(this.path, { recursive: true });
    if (created) await syncFolder(dirname(created));
    // What a killed save left behind may be the very space that this one needs.
    for (const name of await readdir(this.path)) {
      if (PARTIAL_NAME.test(name)) await rm(join(this.path, name), { force: true });
    }
    await writeAtomically(this.pathOf(step), bytes).catch((cause) => {
      if (codeOf(cause) !== "ENOENT") throw cause;
      const advice = "if every rank saves, pass `group`, and give each job its own folder";
      throw new Error(`another process removed the file while it was being written; ${advice}`, { cause });
    });
    const written = await describe(this.pathOf(step), step);
    if (written) this.#verdicts.set(written.identity, { isSound: true, score });
  }

  /** Applies the policy to the files up to `step`, and gives the sound ones after it, which it leaves alone. */
  async prune(step: number, policy: Retention): Promise<CheckpointFile[]> {
    const judged = [];
    for (const file of await this.list()) {
      if (file.step <= step && policy.keepLast === Number.POSITIVE_INFINITY) continue;
      judged.push({ ...file, ...(this.#verdicts.get(file.identity) ?? (await verify(file.path))) });
    }
    this.#verdicts = new Map(judged.map((file) => [file.identity, { isSound: file.isSound, score: file.score }]));
    const upToNow = judged.filter((file) => file.step <= step);
    for (const { path } of expired(upToNow, policy)) await rm(path, { force: true });
    return judged.filter((file) => file.step > step && file.isSound);
  }
}

async function describe(path: string, step: number): Promise<CheckpointFile | undefined> {
  const stats = await stat(path);
  if (!stats.isFile()) return undefined;
  return { path, step, modifiedMs: stats.mtimeMs, identity: [path, stats.ino, stats.size, stats.ctimeMs].join() };
}

async function verify(path: string): Promise<{ isSound: boolean; score?: number | undefined }> {
  try {
    return { isSound: true, score: scoreIn(decodeSafetensors(await readWhole(path)).values) };
  } catch (error) {
    if (error instanceof DamagedFileError) return { isSound: false };
    throw error;
  }
}

function ignoreAbsence(error: unknown): undefined {
  if (codeOf(error) !== "ENOENT") throw error;
  return undefined;
}
