import type { CommandModule } from "yargs";
import { listOf } from "../../common/wording.js";
import { describeProcess } from "../../rendezvous/monitoring/hang-report.js";
import type { JobStacks } from "../../rendezvous/monitoring/messages.js";
import type { Suspect } from "../../rendezvous/monitoring/wait-graph.js";
import { askServer, type JobArguments, withJobOptions } from "./control.js";
import { printable } from "./table.js";

export const stacksCommand: CommandModule<object, JobArguments> = {
  command: "stacks",
  describe: "Print what every rank of a job is doing now",
  builder: (yargs) =>
    withJobOptions(yargs).epilog("It needs the job's TSRUN_TOKEN. For a server with TLS, set TSRUN_TLS_CA."),
  handler: async (options) => {
    const stacks = await askServer<JobStacks>(options, { type: "stacks" });
    console.log(formatStacks(stacks));
    if (stacks.silentHosts.length > 0) throw new Error(printable(`no answer from ${listOf(stacks.silentHosts)}`));
  },
};

/** Ranks with equal stacks share an entry. The smallest group comes first, since it is often the one at fault. */
export function formatStacks({ ranks }: JobStacks): string {
  const groups = new Map<string, Suspect[]>();
  for (const rank of ranks) {
    const doing = describe(rank);
    if (!groups.has(doing)) groups.set(doing, []);
    groups.get(doing)!.push(rank);
  }
  const entries = [...groups]
    .sort(([, a], [, b]) => a.length - b.length)
    .map(([doing, same]) => {
      const where =
        same.length === 1
          ? `${same[0]!.host}, pid ${same[0]!.pid}`
          : listOf([...new Set(same.map(({ host }) => host))]);
      const who = `${same.length === 1 ? "rank" : "ranks"} ${asRanges(same.map(({ rank }) => rank))}`;
      return `${who} (${where}): ${doing}`.split("\n").map(printable).join("\n    ");
    });
  return entries.join("\n\n") || "no worker is running";
}

function describe(rank: Suspect): string {
  if (!rank.mainThread) return `no stack${describeProcess(rank)}`;
  const { state, stack, resources } = rank.mainThread;
  const headline = {
    python: "Python",
    busy: "running JavaScript",
    blocked: "blocked in native code",
    idle: `idle${resources && ` (still open: ${resources})`}${stack && "; it made a recent collective"}`,
  }[state];
  return stack ? `${headline}\n${stack}` : headline;
}

/** Every rank is named, however many there are: `0-5, 7, 8`. */
function asRanges(ranks: readonly number[]): string {
  const runs: number[][] = [];
  for (const rank of ranks) {
    if (runs.at(-1)?.at(-1) === rank - 1) runs.at(-1)!.push(rank);
    else runs.push([rank]);
  }
  return runs.map((run) => (run.length > 3 ? `${run[0]}-${run.at(-1)}` : run.join(", "))).join(", ");
}
