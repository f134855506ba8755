import { setTimeout as delay } from "node:timers/promises";
import type { Argv, CommandModule } from "yargs";
import { formatSeconds } from "../../common/deadline.js";
import type { ChosenNode } from "../../rendezvous/control.js";
import { nameOf } from "../../rendezvous/machine/state.js";
import { askServer, chooseJob, type JobArguments, withJobOptions } from "./control.js";
import { fetchStatus } from "./status/fetch-status.js";
import { printable } from "./table.js";

interface NodeArguments extends JobArguments {
  node: string;
}

interface DrainArguments extends NodeArguments {
  reason: string | undefined;
  force: boolean | undefined;
  timeout: number;
}

const POLL_MS = 250;

function withNode(yargs: Argv): Argv<NodeArguments> {
  return withJobOptions(yargs)
    .positional("node", {
      describe: "Its host name, its node rank, or HOST:PID of its agent, as tsrunctl status shows them",
      type: "string",
      demandOption: true,
    })
    .epilog("It needs the job's TSRUN_TOKEN. For a server with TLS, set TSRUN_TLS_CA.");
}

function readSeconds(seconds: number): number {
  if (seconds >= 0) return seconds;
  throw new Error("--timeout must be a number of seconds");
}

export const drainCommand: CommandModule<object, DrainArguments> = {
  command: "drain <node>",
  describe: "Take a node out of a job at the next commit",
  builder: (yargs) =>
    withNode(yargs)
      .option("reason", { describe: "A note for the log and the status", type: "string", requiresArg: true })
      .option("force", { describe: "Do it even if the job must then wait for another node", type: "boolean" })
      .option("timeout", {
        describe: "Seconds to wait for the node's workers to stop",
        type: "number",
        default: 300,
        requiresArg: true,
        coerce: readSeconds,
      }),
  handler: async (given) => {
    const options = { ...given, job: await chooseJob(given) };
    const { node, reason: note, force } = options;
    const chosen = await askServer<ChosenNode>(options, { type: "drain", node, note, force });
    await untilStopped(chosen, options);
    console.log(printable(`${nameOf(chosen)} is drained: it runs no workers until it is readmitted`));
  },
};

export const readmitCommand: CommandModule<object, NodeArguments> = {
  command: "readmit <node>",
  describe: "Let a node that was drained or set aside back into a job",
  builder: withNode,
  handler: async (options) => {
    const chosen = await askServer<ChosenNode>(options, { type: "readmit", node: options.node });
    console.log(printable(`${nameOf(chosen)} is readmitted: it joins as soon as the job has room`));
  },
};

async function untilStopped(chosen: ChosenNode, { endpoint, job, timeout }: DrainArguments): Promise<void> {
  for (const deadline = performance.now() + timeout * 1000; ; await delay(POLL_MS)) {
    const nodes = (await fetchStatus(endpoint)).jobs.find(({ id }) => id === job)?.nodes;
    const node = nodes?.find(({ host, pid }) => host === chosen.host && pid === chosen.pid);
    if (!node || node.state === "setAside" || node.state === "succeeded") return;
    if (performance.now() < deadline) continue;
    const waited = formatSeconds(timeout * 1000);
    throw new Error(printable(`${nameOf(chosen)} is still ${node.state} after ${waited}; it stays marked as drained`));
  }
}
