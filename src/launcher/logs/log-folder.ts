import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { devNull } from "node:os";
import { dirname, join, resolve } from "node:path";
import { within } from "../../common/deadline.js";
import { messageOf, orNothing } from "../../common/errors.js";
import type { Config } from "../options/config.js";
import { UsageError } from "../options/usage-error.js";
import type { ScratchFolder } from "../processes/scratch-folder.js";
import { logDisk } from "./log-file.js";

/** A restart waits no longer than this for the log disk. */
export const DISK_WAIT_MS = 2000;
const ERROR_FILE = "error.json";

/** Where one worker's files go. */
export interface WorkerFiles {
  /** `attempt_<restarts>`, which the node's workers share. Undefined if log files are turned off. */
  attemptFolder: string | undefined;
  folder: string | undefined;
  errorFile: string;
  /** Whether that is in `folder`, and so stays after the job. */
  keepsErrorFile: boolean;
}

/** torchrun's layout: `<log-dir>/<job>_<random>/attempt_<restarts>/<local rank>/`. */
export class LogFolder {
  /** Set if the files stay after the job. Otherwise there are only error files, in the agent's scratch folder. */
  readonly keptAt: string | undefined;

  constructor(
    { options, cwd, jobId }: Config,
    private readonly scratch: ScratchFolder,
  ) {
    const { logDir, redirects, tee, duplicateStdoutFilters, duplicateStderrFilters } = options;
    const writesLogs = redirects || tee || duplicateStdoutFilters?.length || duplicateStderrFilters?.length;
    if (logDir === devNull || !(logDir || writesLogs)) return;
    const parent = resolve(cwd, logDir || dirname(scratch.path));
    try {
      mkdirSync(parent, { recursive: true });
      this.keptAt = mkdtempSync(join(parent, `${jobId.replace(/[^\w.-]|^\./g, "_")}_`));
    } catch (error) {
      throw new UsageError(`cannot write logs under ${parent} (${messageOf(error)}); choose another --log-dir`);
    }
  }

  /** By local rank. A resize reuses the attempt's folder: logs are added to, and only an old error file is removed. */
  async prepare(restarts: number, localRanks: number[]): Promise<Map<number, WorkerFiles>> {
    const attemptFolder = this.keptAt && join(this.keptAt, `attempt_${restarts}`);
    const folderOf = (localRank: number): string | undefined => attemptFolder && join(attemptFolder, `${localRank}`);
    const isReady = attemptFolder !== undefined && (await makeFolders(localRanks.map((rank) => folderOf(rank)!)));
    const hasScratch = this.scratch.ensure();
    return new Map(
      localRanks.map((localRank) => {
        const folder = folderOf(localRank);
        // PyTorch takes an empty name to mean that there is no error file.
        const temporary = hasScratch ? join(this.scratch.path, `error-${localRank}.json`) : "";
        orNothing(() => rmSync(temporary, { force: true }));
        const errorFile = isReady ? join(folder!, ERROR_FILE) : temporary;
        return [localRank, { attemptFolder, folder, errorFile, keepsErrorFile: isReady }];
      }),
    );
  }
}

/** Whether that worked. A full or blocked disk must not stop a restart, and the log files warn of it themselves. */
function makeFolders(folders: string[]): Promise<boolean> {
  const made = logDisk.run(async () => {
    for (const folder of folders) {
      await mkdir(folder, { recursive: true });
      await rm(join(folder, ERROR_FILE), { force: true });
    }
    return true;
  });
  return within(made, "the log folder", { timeoutMs: DISK_WAIT_MS }).catch(() => false);
}
