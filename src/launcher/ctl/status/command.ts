import { setTimeout as delay } from "node:timers/promises";
import type { CommandModule } from "yargs";
import { formatEndpoint } from "../../../common/endpoint.js";
import type { ServerStatus } from "../../../rendezvous/status/job-status.js";
import { linkTo } from "../../../rendezvous/status/view-key.js";
import { type JobArguments, withJobOptions } from "../control.js";
import { fetchStatus, StatusError } from "./fetch-status.js";
import { formatStatus } from "./format-status.js";

interface StatusArguments extends JobArguments {
  json: boolean | undefined;
  watch: boolean | undefined;
}

const WATCH_INTERVAL_MS = 1000;
const MISSES_ALLOWED = 5;
const CLEAR_SCREEN = "\x1b[H\x1b[2J";

export const statusCommand: CommandModule<object, StatusArguments> = {
  command: "status",
  describe: "Show what the jobs on a server are doing",
  builder: (yargs) =>
    withJobOptions(yargs)
      .describe("job", "Show only the job with this --rdzv-id")
      .option("json", { describe: "Print JSON; with --watch, one line a second", type: "boolean" })
      .option("watch", { describe: "Follow it until the server closes", type: "boolean" })
      .epilog("It needs the job's TSRUN_TOKEN, unless it is given the link. For a server with TLS, set TSRUN_TLS_CA."),
  handler: async (options) => {
    process.stdout.on("error", () => process.exit()); // Whoever was reading has had enough.
    const status = await fetchStatus(options.endpoint);
    if (options.watch) return watch(status, options);
    if (options.job !== undefined && !status.jobs.some(({ id }) => id === options.job)) {
      throw new Error(
        `that server has no job ${JSON.stringify(options.job)}; leave out --job to see those that it has`,
      );
    }
    console.log(render(status, options));
  },
};

function render(all: ServerStatus, { endpoint, job, json, watch }: StatusArguments): string {
  const status = { ...all, jobs: all.jobs.filter(({ id }) => job === undefined || id === job) };
  if (json) return JSON.stringify(status, null, watch ? 0 : 2);
  return `${formatStatus(status)}\n\nstatus page: ${linkTo(endpoint.endpoint, endpoint)}`;
}

async function watch(first: ServerStatus, options: StatusArguments): Promise<void> {
  const show = (status: ServerStatus): void => {
    const text = render(status, options);
    console.log(options.json ? text : process.stdout.isTTY ? CLEAR_SCREEN + text : `${text}\n`);
  };
  show(first);
  for (let misses = 0; ; ) {
    await delay(WATCH_INTERVAL_MS);
    try {
      show(await fetchStatus(options.endpoint));
      misses = 0;
    } catch (error) {
      if (error instanceof StatusError && error.isAbsent) break;
      if (++misses > MISSES_ALLOWED) throw error;
    }
  }
  console.error(`tsrunctl: the server on ${formatEndpoint(options.endpoint.endpoint)} has closed`);
}
