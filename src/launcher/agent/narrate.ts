import { describeMilestone } from "../../rendezvous/machine/milestones.js";
import type { LaunchEvent } from "../launch-event.js";
import type { AgentLog } from "../logs/agent-log.js";
import type { Config } from "../options/config.js";

/** Tells the user what the job is doing. A job on one node that simply works prints nothing of its own. */
export function narrate(event: LaunchEvent, { settings, workers }: Config, log: AgentLog): void {
  const isSingleNode = settings.maxNodes === 1;
  if (event.type === "waiting") {
    log[isSingleNode && !event.spare && !event.backoff ? "debug" : "info"](event.reason, { event: event.type });
  } else if (event.type === "setAside" || event.type === "readmitted") {
    log[event.type === "setAside" ? "warn" : "info"](describeMilestone(event));
  } else if (event.type === "started") {
    const { generation, restarts, worldSize, nodes, nodeRank } = event;
    const spent = restarts > 0 ? `, restart ${restarts} of ${settings.maxRestarts}` : "";
    log[isSingleNode && generation === 1 ? "debug" : "info"](
      `generation ${generation}: world size ${worldSize}, node rank ${nodeRank} of ${nodes}, ${workers} on this node${spent}`,
      { event: event.type },
    );
  } else if (event.type === "stopping") {
    // The summary follows a final stop, and only the summary knows the root cause.
    log[event.final ? "debug" : "info"](`${event.reason}; stopping generation ${event.generation}`);
  } else if (event.type === "workerStarted") {
    log.debug(`rank ${event.rank} started with pid ${event.pid}`);
  } else if (event.type === "workerExited") {
    log.debug(`rank ${event.rank} ended with ${event.signal ?? `code ${event.exitCode}`}`);
  }
}
