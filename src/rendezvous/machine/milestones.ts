import { describeFailure } from "../failures.js";
import { type Milestone, nameOf } from "./state.js";

const NODE_VERBS = { nodeJoined: "joined", nodeLeft: "left", nodeLost: "was lost" };

/** One line for a log. */
export function describeMilestone(milestone: Milestone): string {
  switch (milestone.type) {
    case "setAside":
      return `${nameOf(milestone)} is set aside: ${milestone.reason}`;
    case "readmitted":
      return `${nameOf(milestone)} is no longer set aside: ${milestone.reason}`;
    case "started":
      return `generation ${milestone.generation} started with world size ${milestone.worldSize}`;
    case "stopping":
      return `generation ${milestone.generation} is stopping: ${milestone.reason}`;
    case "failed":
      return `generation ${milestone.generation} failed: ${describeFailure(milestone.failures[0]!)}`;
    case "ended":
      return `${milestone.outcome.status}: ${milestone.outcome.reason}`;
    default:
      return `${nameOf(milestone)} ${NODE_VERBS[milestone.type]}`;
  }
}
