import { hostname } from "node:os";
import { firstNodeAddress } from "../../cluster/slurm-address.js";
import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { MAX_TIMER_MS, type WaitOptions, within } from "../../common/deadline.js";
import { explainIfOutOfDescriptors, throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { formatEndpoint } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import type { Store } from "../../store/index.js";
import { loadAddon } from "../addon.js";
import { checkWaitOptions } from "../collectives/arguments.js";
import { Communicator } from "../collectives/communicator.js";
import { recordEnd, recordSetUp } from "../collectives/flight-recorder.js";
import { Group } from "../collectives/group.js";
import { describePeers } from "../errors.js";
import { watchCollectives } from "../monitoring/watch-collectives.js";
import type { ProcessGroup } from "../process-group.js";
import type { Addon } from "../transport/addon.js";
import { Connector, type PeerInfo } from "../transport/connector.js";
import { findOwnAddress } from "./addresses.js";
import { readEnvironment, type WorkerSettings } from "./environment.js";
import { leaveHostedStore, openJobStore } from "./job-store.js";
import { SharedMemoryPolicy, TCP_BY_CHOICE } from "./memory-policy.js";
import { exchangePeers } from "./peers.js";

export interface InitOptions {
  /** The limit for each stage of the set-up (default: 5 minutes), and the default for each call (30 minutes). */
  timeoutMs?: number;
  /** Interrupts the set-up. It has no effect on the group afterwards. */
  signal?: AbortSignal;
  /** Read instead of `process.env`. */
  env?: Readonly<Record<string, string | undefined>>;
}

const SETUP_TIMEOUT_MS = 300_000;
const CALL_TIMEOUT_MS = 1_800_000;

/** A script may make several groups in one generation. Each rank's n-th meets the others' n-th. */
const groupCounts = new Map<string, number>();

export function hasJoinedAGroup(): boolean {
  return groupCounts.size > 0;
}

function nextGroupIndex({ store, jobId, generation, rank }: WorkerSettings): number {
  const key = `${store && formatEndpoint(store)} ${jobId} ${generation} ${rank}`;
  groupCounts.set(key, (groupCounts.get(key) ?? 0) + 1);
  return groupCounts.get(key)!;
}

type Wait = WaitOptions & { timeoutMs: number };

async function listen(connector: Connector, settings: WorkerSettings, wait: Wait): Promise<[string, number]> {
  const { advertise, bind } = await within(findOwnAddress(settings), "this host's own address", wait);
  try {
    return [advertise, await connector.listen(bind)];
  } catch (cause) {
    throwIfOutOfDescriptors(cause, `rank ${settings.rank}`);
    const remedy = "give an address of this host with --local-addr or TSRUN_LOCAL_ADDR";
    throw new Error(`rank ${settings.rank} cannot listen on ${advertise} (${messageOf(cause)}); ${remedy}`, { cause });
  }
}

/** Finds the other ranks, and gives a communicator that is not yet linked to them. */
async function meet(
  settings: WorkerSettings,
  stores: { job: Store; peers: Store },
  wait: Wait,
  callTimeoutMs: number,
): Promise<{ communicator: Communicator; memory: SharedMemoryPolicy }> {
  const { rank, worldSize, transport } = settings;
  const { addon, problem } =
    worldSize > 1 ? loadAddon<Addon>(settings.addonPath) : { addon: undefined, problem: undefined };
  const node = settings.node || hostname();
  const memory = new SharedMemoryPolicy(transport, addon, node, stores.job);
  const connector = new Connector(rank, settings.token, memory);
  try {
    const [address, port] = worldSize > 1 ? await listen(connector, settings, wait) : ["", 0];
    const tcpOnly = transport === "tcp" ? TCP_BY_CHOICE : problem;
    const identity = { rank, host: hostname(), pid: process.pid, worldSize, node };
    const own: PeerInfo = { ...identity, address, port, secret: connector.secret, tcpOnly };
    const peers = await exchangePeers(stores.peers, own, wait);
    return { communicator: new Communicator({ rank, peers, connector, addon, timeoutMs: callTimeoutMs }), memory };
  } catch (error) {
    connector.close();
    throw error;
  }
}

/**
 * Joins the other ranks of the job, as described by the environment that tsrun, srun or mpirun gave this process, or by
 * RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT. With none of these, gives a group of one.
 */
export async function initProcessGroup(options: InitOptions = {}, ...extra: never[]): Promise<ProcessGroup> {
  checkNoMoreArguments("initProcessGroup(options)", extra);
  checkOptionNames("initProcessGroup", options, ["timeoutMs", "signal", "env"]);
  checkWaitOptions(options);
  const env = options.env ?? process.env;
  const settings = readEnvironment(env);
  const { generation, rank } = settings;
  const wait = { timeoutMs: Math.min(options.timeoutMs ?? SETUP_TIMEOUT_MS, MAX_TIMER_MS), signal: options.signal };
  const index = nextGroupIndex(settings);
  wait.signal?.throwIfAborted();
  if (settings.store && settings.slurmStep) {
    settings.store.host = await firstNodeAddress(settings.slurmStep, { env, signal: wait.signal });
  }
  const jobStore = await openJobStore(settings, wait);
  const store = jobStore.store.withPrefix(`generation/${generation}`);
  // Beside the users' keys rather than among them, yet still under the prefix that the server drops.
  const internal = store.withPrefix(`tsrun/group-${index}`);
  let communicator: Communicator | undefined;
  watchCollectives();
  const ticket = recordSetUp(generation, performance.now());
  try {
    const stores = { job: jobStore.store, peers: internal.withPrefix("peers") };
    const met = await meet(settings, stores, wait, options.timeoutMs ?? CALL_TIMEOUT_MS);
    communicator = met.communicator;
    const { peers, watch } = communicator;
    const unconnected = (): string => `a link to ${describePeers(watch.unconnected.map((peer) => peers[peer]!))}`;
    await within(Promise.race([watch.connect(), communicator.ended]), unconnected, wait);
    recordEnd(ticket, "completed", performance.now(), 0);
    const neighbours = peers.filter(({ node }) => node === peers[rank]!.node);
    met.memory.review(neighbours);
    const job = {
      communicator,
      store: store.withPrefix("user"),
      generation,
      localRank: settings.localRank ?? neighbours.indexOf(peers[rank]!),
      localWorldSize: settings.localWorldSize ?? neighbours.length,
      release: async (hasFailed: boolean): Promise<void> => {
        await leaveHostedStore(internal, settings, hasFailed);
        await jobStore.close();
      },
    };
    const group = await Group.open(job, [...peers.keys()], wait);
    await met.memory.notice;
    return group;
  } catch (error) {
    recordEnd(ticket, "failed", performance.now(), 0);
    communicator?.abort(error);
    void jobStore.close();
    throw explainIfOutOfDescriptors(error, `rank ${rank}`);
  }
}
