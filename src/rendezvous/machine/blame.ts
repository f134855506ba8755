// Tells a bad node from a bad script, by where failures begin. README.md in this folder gives the reasoning.
import { describeFailure } from "../failures.js";
import type { Failure, NodeInfo } from "../protocol.js";
import { countNodes, pardon } from "./set-aside.js";
import { type Job, type Node, type Step, type Strike, updateNode } from "./state.js";

const DEFAULT_STRIKES = 3;
/** So many bad nodes at once, all with one symptom, are less likely than a bad script. */
const NODES_THAT_CONVICT_THE_SCRIPT = 3;
const DROPOUT_WINDOW_MS = 3_600_000;
const LOST_NODES_KEPT = 256;
const STRIKES_KEPT = 1000;
/** A generation that lasts this long has made progress, as far as anyone can tell from outside. */
export const PROGRESS_MS = 60_000;

export const FOLLOWS_THE_JOB = "the same failure came on other nodes, so it is the script's";

function strikesAllowed({ settings }: Readonly<Job>): number {
  return (settings.setAsideAfter ?? DEFAULT_STRIKES) || Number.POSITIVE_INFINITY;
}

function symptomOf({ kind, signal, exitCode }: Failure): string {
  return kind === "hang" ? kind : (signal ?? `${exitCode}`);
}

/** The members on which this generation failed in the way that `root` did. */
function culpritsOf(job: Job, root: Failure): Node[] {
  const isAlike = (failure: Failure): boolean => !failure.secondary && symptomOf(failure) === symptomOf(root);
  const holdsRoot = ({ assignment, info }: Node): boolean =>
    root.rank !== undefined && root.rank >= assignment!.firstRank && root.rank < assignment!.firstRank + info.workers;
  return [...job.nodes.values()].filter(
    (node) => node.assignment && (job.failures.get(node.info.id)?.some(isAlike) || holdsRoot(node)),
  );
}

/** Once a generation has outlived a failure, that failure is no longer evidence about the next one. */
export function closeOldCases(job: Job, lastedMs: number): void {
  const isOutlived = ({ afterMs }: Strike): boolean => lastedMs > Math.max(PROGRESS_MS, 2 * afterMs);
  job.scriptFaults = job.scriptFaults.filter((fault) => !isOutlived(fault));
  for (const node of job.nodes.values()) {
    // The job did well without this node, so it stays out even if another fails in the same way.
    if (node.setAside && node.strikes.length > 0 && node.strikes.every(isOutlived)) {
      updateNode(job, node, { strikes: [] });
    }
  }
}

/** Lays a failed generation at the door of the nodes on which it began, or of the script. */
export function assignBlame(step: Step, root: Failure, afterMs: number): void {
  const { job } = step;
  const strike = { symptom: symptomOf(root), afterMs, time: step.now };
  const isSame = ({ symptom }: Strike): boolean => symptom === strike.symptom;
  if (root.kind === "node" || root.secondary || job.scriptFaults.some(isSame)) return;
  const culprits = culpritsOf(job, root).map((node) =>
    updateNode(job, node, { strikes: [...node.strikes, strike].slice(-STRIKES_KEPT) }),
  );

  const restartsLeft = job.settings.maxRestarts - job.restarts;
  const struck = [...job.nodes.values()].filter(({ strikes }) => strikes.some(isSame));
  const tried = countNodes(job, ({ assignment, report }) => assignment !== undefined || report.generation > 0);
  const isWidespread = struck.length >= NODES_THAT_CONVICT_THE_SCRIPT || 2 * struck.length > tried;
  if (struck.length > 1 && (isWidespread || restartsLeft === 0)) {
    if (struck.some(({ setAside }) => setAside?.cause === "failing")) job.scriptFaults = [...job.scriptFaults, strike];
    for (const node of struck) {
      if (node.objection?.cause === "failing") pardon(step, node, FOLLOWS_THE_JOB);
      else updateNode(job, node, { strikes: node.strikes.filter((other) => !isSame(other)) });
    }
    return;
  }

  // The last restart is not spent on a node that has already failed twice.
  const allowed = strikesAllowed(job);
  const limit = restartsLeft === 1 && Number.isFinite(allowed) ? Math.min(allowed, 2) : allowed;
  for (const node of culprits) {
    if (node.strikes.length < limit || restartsLeft === 0) continue;
    const own = job.failures.get(node.info.id)?.find((failure) => !failure.secondary) ?? root;
    const count = node.strikes.length === 1 ? "a failure" : `${node.strikes.length} failures`;
    const reason = `${count} began on it; in the last, ${describeFailure(own)}`;
    updateNode(job, node, { objection: node.objection ?? { cause: "failing", reason } });
  }
}

/** The node with one more dropout, and with an objection if that makes too many. */
export function withDropout({ job, now }: Step, node: Node): Node {
  const dropouts = [...node.dropouts.filter((time) => now - time < DROPOUT_WINDOW_MS), now].slice(-STRIKES_KEPT);
  return judgeDropouts(job, { ...node, dropouts });
}

function judgeDropouts(job: Job, node: Node): Node {
  const { length } = node.dropouts;
  if (node.objection || length < strikesAllowed(job)) return node;
  const reason = `it dropped out of the job ${length === 1 ? "once" : `${length} times`} within an hour`;
  return { ...node, objection: { cause: "unstable", reason } };
}

export function rememberLostNode(job: Job, { info, dropouts }: Node): void {
  if (dropouts.length > 0) job.lostNodes = [...job.lostNodes.slice(1 - LOST_NODES_KEPT), { info, dropouts }];
}

/** A node that crashes comes back as a new agent, so dropouts go with the host and `--node-rank`. */
export function withPastDropouts({ job, now }: Step, node: Node): Node {
  const isSamePlace = ({ host, nodeRank }: NodeInfo): boolean =>
    host === node.info.host && nodeRank === node.info.nodeRank;
  const past =
    job.lostNodes.find(({ info }) => info.id === node.info.id) ??
    job.lostNodes.findLast(({ info }) => isSamePlace(info));
  if (!past) return node;
  job.lostNodes = job.lostNodes.filter((other) => other !== past);
  return judgeDropouts(job, { ...node, dropouts: past.dropouts.filter((time) => now - time < DROPOUT_WINDOW_MS) });
}
