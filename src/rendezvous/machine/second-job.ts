// Two jobs that were given one endpoint and id look like one job and its spares. The second must not share the success.
import type { Outcome } from "../protocol.js";
import { countNodes } from "./set-aside.js";
import type { Job, Node } from "./state.js";

export const SEPARATE_JOBS = "give each job its own --rdzv-id and port, or use --standalone for a job of one node";

function hasOtherCommand({ run }: Job, { info }: Node): boolean {
  return run.command !== undefined && run.command !== info.command;
}

/** Whether a node has only ever stood by, and nothing shows that it was started together with the members. */
function isOutsider({ run }: Job, { assignment, setAside, leaving, report, info }: Node): boolean {
  const isAllocatedWithMembers = run.allocation !== undefined && run.allocation === info.allocation;
  return !assignment && !setAside && !leaving && report.generation === 0 && !isAllocatedWithMembers;
}

/**
 * Whether there are enough outsiders to be a job of their own. If the members all came from one allocation, the minimum
 * is enough. Otherwise spares may well be started one by one, and it takes a whole job's worth.
 */
export function hasSecondJob(job: Job): boolean {
  const { minNodes, maxNodes } = job.settings;
  const outsiders = countNodes(job, (node) => isOutsider(job, node) && !hasOtherCommand(job, node));
  return outsiders >= (job.run.allocation === undefined ? maxNodes : minNodes);
}

export function mayBeAnotherJob(job: Job, node: Node): boolean {
  const { settings, run } = job;
  if (node.assignment) return false;
  if (settings.maxNodes === 1) return true;
  if (run.hasSecondJob && isOutsider(job, node)) return true;
  return !node.setAside && hasOtherCommand(job, node);
}

/** The outcome for a node that had no part in the job's last generation. It is no success if the work was not its own. */
export function outcomeForBystander(outcome: Outcome, isAnotherJob: boolean): Outcome {
  if (outcome.status !== "succeeded" || !isAnotherJob) return outcome;
  const reason = `the script did not finish on this node: other agents with the same endpoint and id ran their own to its end; ${SEPARATE_JOBS}`;
  return { ...outcome, status: "failed", exitCode: 1, reason };
}
