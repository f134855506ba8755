import { formatSeconds } from "../../common/deadline.js";
import { type JobSettings, type NodeInfo, RENDEZVOUS_LIMITS } from "../protocol.js";
import { SEPARATE_JOBS } from "./second-job.js";
import { type Job, type Node, nameOf, type Step } from "./state.js";

const nnodes = ({ minNodes, maxNodes }: JobSettings): string =>
  minNodes === maxNodes ? `${minNodes}` : `${minNodes}:${maxNodes}`;

type Setting = readonly [name: string, show: (settings: JobSettings) => string];

const MUST_AGREE: Setting[] = [
  ["--nnodes", nnodes],
  ["--max-restarts", (settings) => `${settings.maxRestarts}`],
  ["--hang-timeout", ({ hangTimeoutMs }) => (hangTimeoutMs ? `${hangTimeoutMs / 1000}` : "unset")],
  ["--no-restart-exit-codes", ({ noRestartExitCodes: codes = [] }) => [...new Set(codes)].sort().join(",") || "unset"],
];
const FIRST_NODE_DECIDES: Setting[] = [
  ["last_call_timeout", (settings) => formatSeconds(settings.lastCallMs)],
  ["join_timeout", (settings) => formatSeconds(settings.joinTimeoutMs)],
  ["restart_backoff", ({ backoffMs }) => (backoffMs === undefined ? "unset" : formatSeconds(backoffMs))],
  ["set_aside_after", ({ setAsideAfter }) => `${setAsideAfter ?? "unset"}`],
];

function differences(among: Setting[], job: JobSettings, node: JobSettings): string[] {
  return among
    .filter(([, show]) => show(job) !== show(node))
    .map(([name, show]) => `this node has ${name} ${show(node)}, but the job has ${name} ${show(job)}`);
}

/** The node that a job of one node already has. Another may be its spare, but is more likely a job of its own. */
function soleNodeBesides(job: Job, { id }: NodeInfo): Node | undefined {
  if (job.settings.maxNodes > 1) return undefined;
  const first = [...job.nodes.values()].find(({ leaving, away }) => !leaving && !away);
  return first?.info.id === id ? undefined : first;
}

/** What a node should know, though it does not keep it out. */
export function noticesFor(job: Job, node: NodeInfo, settings: JobSettings): string[] {
  const notices = differences(FIRST_NODE_DECIDES, job.settings, settings).map((text) => `${text}, which applies`);
  const other = soleNodeBesides(job, node);
  if (!other) return notices;
  const fate = `${nameOf(other.info)} already runs this job of one node, so this agent runs only if that one is lost`;
  return [...notices, `${fate}; ${SEPARATE_JOBS}`];
}

/** A node that is leaving, or is set aside, makes room for a replacement with its `--node-rank`. */
export function holderOfNodeRank(step: Step, { nodeRank }: NodeInfo): Node | undefined {
  if (nodeRank === undefined) return undefined;
  const { nodes } = step.job;
  const holdsRank = (node: Node | undefined): boolean => node !== undefined && !node.leaving && !node.setAside;
  if (!step.nodeRanks) {
    step.nodeRanks = new Map();
    for (const node of nodes.values()) {
      if (node.info.nodeRank !== undefined && holdsRank(node)) step.nodeRanks.set(node.info.nodeRank, node.info.id);
    }
  }
  const holder = nodes.get(step.nodeRanks.get(nodeRank) ?? "");
  return holdsRank(holder) ? holder : undefined;
}

/** Why a new node cannot join, or undefined if it can. */
export function reasonToRefuse(step: Step, node: NodeInfo, settings: JobSettings): string | undefined {
  const { job } = step;
  const other = soleNodeBesides(job, node);
  if (other && other.info.command !== node.command) {
    return `${nameOf(other.info)} already runs a job of one node with this id, and another command; ${SEPARATE_JOBS}`;
  }
  const disagreements = differences(MUST_AGREE, job.settings, settings);
  if (disagreements.length > 0) return `${disagreements.join("; ")}; start every node with the same settings`;
  if (node.nodeRank !== undefined && node.nodeRank >= settings.maxNodes) {
    return `--node-rank ${node.nodeRank} is out of range for --nnodes ${nnodes(settings)}; ranks start at 0`;
  }
  const holder = holderOfNodeRank(step, node);
  if (holder && !holder.away) {
    return `duplicate --node-rank ${node.nodeRank}: ${nameOf(holder.info)} already has it; give each node its own`;
  }
  if (job.nodes.size >= RENDEZVOUS_LIMITS.nodes) return `the job is at its limit of ${RENDEZVOUS_LIMITS.nodes} nodes`;
  return undefined;
}
