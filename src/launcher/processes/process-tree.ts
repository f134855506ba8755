import { readdirSync } from "node:fs";
import { constants } from "node:os";
import { orNothing } from "../../common/errors.js";
import { readProc } from "../read-proc.js";

/** Every worker has this variable, and its descendants inherit it. That finds them even after they leave its session. */
export const MARK_VARIABLE = "TSRUN_WORKER_MARK";

export interface Family {
  /** Workers. Each leads a process group and a session of its own. */
  leaders: readonly number[];
  /** Their marks, `AGENT.N.`, or the `AGENT.` with which all of an agent's begin. */
  marks: readonly string[];
  /** When the agent began, in clock ticks. Nothing older is looked at. */
  since: number;
}

interface ProcessEntry {
  pid: number;
  parent: number;
  group: number;
  session: number;
  isZombie: boolean;
  started: number;
}

const MARK = new RegExp(`${MARK_VARIABLE}=((\\w+\\.)\\d+\\.)`);
const MAX_SWEEPS = 20;
const SHARED_READING_MS = 20;

/** A negative id names a process group. It is no error if the process has gone. */
export function sendSignal(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch {
    // It has ended already.
  }
}

/** Kills workers and all that they started. Without /proc, that is their process groups. */
export function killFamily(family: Family): void {
  // Freezing first keeps parents in place, and keeps them from forking while the rest are found.
  for (const pid of freezeFamily(family)) sendSignal(pid, "SIGKILL");
}

/** Stops workers and all that they started, and returns the ids that were signalled. */
export function freezeFamily(family: Family): number[] {
  const frozen = new Set<number>();
  let found = family.leaders.map((leader) => -leader);
  for (let sweep = 0; sweep < MAX_SWEEPS && (sweep === 0 || found.length > 0); sweep++) {
    for (const pid of found) {
      sendSignal(pid, "SIGSTOP");
      frozen.add(pid);
    }
    found = findFamily(family).filter((pid) => !frozen.has(pid));
  }
  return [...frozen, ...found];
}

function findFamily(family: Family): number[] {
  const [leaders, marks] = [new Set(family.leaders), new Set(family.marks)];
  const recent = listProcesses().filter((entry) => entry.started >= family.since);
  const children = new Map(recent.map((entry) => [entry.pid, [] as number[]]));
  for (const { pid, parent } of recent) children.get(parent)?.push(pid);
  const isMarkedOrphan = ({ pid, parent }: ProcessEntry): boolean => {
    if (children.has(parent) || marks.size === 0) return false;
    const [, whole = "", agentPart = ""] = MARK.exec(readProc(pid, "environ")) ?? [];
    return marks.has(whole) || marks.has(agentPart);
  };
  const members = new Set(
    recent.filter((entry) => leaders.has(entry.session) || isMarkedOrphan(entry)).map((entry) => entry.pid),
  );
  for (const pid of members) for (const child of children.get(pid)!) members.add(child);
  return [...members];
}

function listProcesses(): ProcessEntry[] {
  try {
    return readdirSync("/proc").flatMap((name) => (/^\d+$/.test(name) && describeProcess(Number(name))) || []);
  } catch {
    return [];
  }
}

function describeProcess(pid: number): ProcessEntry | undefined {
  const stat = readProc(pid, "stat");
  if (stat === "") return undefined;
  const afterName = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  // By their numbers in proc(5).
  const field = (number: number): string | undefined => afterName[number - 3];
  const [parent, group, session] = [Number(field(4)), Number(field(5)), Number(field(6))];
  return { pid, parent, group, session, isZombie: field(3) === "Z", started: Number(field(22)) };
}

let liveGroups = { readAt: Number.NEGATIVE_INFINITY, ids: new Set<number>() };

/** Zombies do not count, since a container may have nothing that reaps them. */
export function groupHasMembers(leader: number): boolean {
  if (!orNothing(() => process.kill(-leader, 0))) return false;
  // Workers that stop together ask together, and share one reading.
  if (performance.now() - liveGroups.readAt > SHARED_READING_MS || !liveGroups.ids.has(leader)) {
    const ids = new Set(listProcesses().flatMap((entry) => (entry.isZombie ? [] : entry.group)));
    liveGroups = { readAt: performance.now(), ids };
  }
  return liveGroups.ids.has(leader);
}

export function startTimeOf(pid: number): number {
  return describeProcess(pid)?.started ?? 0;
}

/**
 * Whether a signal that ends processes by default would end the one whose /proc/PID/status this is.
 * Without that text there is no telling, and the answer is no.
 */
export function wouldDieOf(status: string, signal: NodeJS.Signals): boolean {
  const has = (mask: "Blk" | "Ign" | "Cgt", member: NodeJS.Signals): boolean => {
    const bits = new RegExp(`^Sig${mask}:\\s*(\\w+)`, "m").exec(status)?.[1] ?? "0";
    return ((BigInt(`0x${bits}`) >> BigInt(constants.signals[member] - 1)) & 1n) === 1n;
  };
  // A program may block a signal so as to collect it later. But shells and libc block them all, even SIGSEGV, for the
  // moment that it takes to start a process or a thread, and a signal sent then strikes as soon as that is over.
  const isCollected = has("Blk", signal) && !has("Blk", "SIGSEGV");
  return status !== "" && !isCollected && !has("Ign", signal) && !has("Cgt", signal);
}
