import { rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { messageOf } from "../../../common/errors.js";
import type { RendezvousClient } from "../../../rendezvous/client.js";
import { renderSavedPage } from "../../../rendezvous/status/saved-page.js";
import { viewKeyOf } from "../../../rendezvous/status/view-key.js";
import { fetchCurves, fetchStatus } from "../../ctl/status/fetch-status.js";
import { logDisk } from "../../logs/log-file.js";
import type { NodeContext } from "../../processes/node-context.js";
import type { AgentEmitter } from "../events.js";
import type { ServerAccess } from "../server-access.js";
import { TensorBoardWriter } from "./tensorboard.js";

/** A job that is killed outright still leaves a page, at most this old. */
const SAVE_INTERVAL_MS = 30_000;
/** The status of a large job is itself large, so only its first nodes ask for it. */
const NODES_THAT_SAVE = 8;

/** What stays of a job under `--log-dir`, beside its logs: its curves for TensorBoard, and its status page. */
export class JobRecords {
  readonly #tensorBoard: TensorBoardWriter;
  readonly #timer = setInterval(() => void this.#savePage(), SAVE_INTERVAL_MS).unref();
  #client: RendezvousClient | undefined;
  #nodeRank = Number.POSITIVE_INFINITY;
  #hasWarned = false;
  #saving: Promise<void> = Promise.resolve();

  constructor(
    private readonly folder: string,
    private readonly node: NodeContext,
    private readonly access: ServerAccess,
    events: AgentEmitter,
  ) {
    this.#tensorBoard = new TensorBoardWriter(join(folder, "tensorboard"), node.log);
    events.on("client", (client) => {
      this.#client = client;
    });
    events.on("message", ({ rank }, message) => {
      if (message.type === "metrics") this.#tensorBoard.add(rank, message.metrics);
    });
    events.on("event", (event) => {
      if (event.type !== "started") return;
      this.#nodeRank = event.nodeRank;
      this.#tensorBoard.closeFiles();
    });
  }

  /** Call while the agent is still connected, since the server forgets a job when its last node has gone. */
  saveLastPage(): Promise<void> {
    clearInterval(this.#timer);
    return this.#savePage();
  }

  close(): void {
    clearInterval(this.#timer);
    this.#tensorBoard.closeFiles();
  }

  #savePage(): Promise<void> {
    const { log } = this.node;
    // The server may be out of reach, which the agent's log already says.
    this.#saving = this.#saving
      .then(() => this.#fetchAndWrite())
      .catch((error) => log.debug(`cannot save the status page: ${messageOf(error)}`));
    return this.#saving;
  }

  async #fetchAndWrite(): Promise<void> {
    const { token, tlsCaFile: caFile, hosted } = this.access;
    if (!this.#client?.isConnected || (this.#nodeRank >= NODES_THAT_SAVE && !hosted)) return;
    const { jobId } = this.node.config;
    const target = { endpoint: this.#client.endpoint!, tls: !!caFile, caFile, key: token && viewKeyOf(token) };
    const [{ jobs, time }, curves] = await Promise.all([fetchStatus(target), fetchCurves(target, jobId)]);
    const job = jobs.find(({ id }) => id === jobId);
    if (!job) return;
    const page = await renderSavedPage({ job, curves, time });
    const path = join(this.folder, "status.html");
    const write = (): Promise<void> => writeFile(`${path}.new`, page).then(() => rename(`${path}.new`, path));
    logDisk.run(write).catch((error) => {
      if (!this.#hasWarned) this.node.log.warn(`cannot write ${path}: ${messageOf(error)}`);
      this.#hasWarned = true;
    });
  }
}
