// What the commands that need the job's token have in common.
import { once } from "node:events";
import type { Argv } from "yargs";
import { within } from "../../common/deadline.js";
import { DEFAULT_PORT, formatEndpoint } from "../../common/endpoint.js";
import { listOf } from "../../common/wording.js";
import { CONTROL_PATH, type ControlRequest } from "../../rendezvous/control.js";
import { dial } from "../../store/connection/dial.js";
import { rejectionIn } from "../../store/connection/rejection.js";
import { fetchStatus, parseTarget, type StatusTarget } from "./status/fetch-status.js";

export interface JobArguments {
  endpoint: StatusTarget;
  job: string | undefined;
}

const TIMEOUT_MS = 15_000;

export function withJobOptions<T>(yargs: Argv<T>): Argv<T & JobArguments> {
  return yargs
    .option("endpoint", {
      describe: "HOST:PORT of the server, or the status page's link that tsrun prints",
      type: "string",
      default: `127.0.0.1:${DEFAULT_PORT}`,
      requiresArg: true,
      coerce: (text: string) => parseTarget(text, process.env),
    })
    .option("job", { describe: "The job's --rdzv-id, if the server has several", type: "string", requiresArg: true });
}

/** The id of the job that the arguments mean. */
export async function chooseJob({ endpoint, job }: JobArguments): Promise<string> {
  if (job !== undefined) return job;
  const ids = (await fetchStatus(endpoint)).jobs.map(({ id }) => id);
  if (ids.length === 1) return ids[0]!;
  const where = formatEndpoint(endpoint.endpoint);
  if (ids.length === 0) throw new Error(`the server on ${where} has no jobs`);
  throw new Error(`the server on ${where} has several jobs; choose one with --job: ${listOf(ids)}`);
}

/** Sends one request, and gives the server's answer. */
export async function askServer<Answer>(options: JobArguments, request: ControlRequest): Promise<Answer> {
  const { endpoint, tls, caFile } = options.endpoint;
  const token = process.env.TSRUN_TOKEN;
  if (!token) {
    throw new Error(
      `${request.type} needs the job's token in TSRUN_TOKEN; the key in the status link only lets you look`,
    );
  }
  if (tls && !caFile) throw new Error("that server has TLS, so TSRUN_TLS_CA must name its authority");
  const credentials = { token, jobId: await chooseJob(options), tlsCaFile: tls ? caFile : "" };
  const { socket } = await dial(endpoint, CONTROL_PATH, credentials, { timeoutMs: TIMEOUT_MS });
  const where = formatEndpoint(endpoint);
  try {
    socket.send(JSON.stringify(request));
    const closed = once(socket, "close").then(() => Promise.reject(new Error(`${where} closed without an answer`)));
    const answered = Promise.race([once(socket, "message"), closed]);
    const [data, isBinary] = await within(answered, `an answer from ${where}`, { timeoutMs: TIMEOUT_MS });
    const rejection = rejectionIn(data, isBinary);
    if (rejection) throw new Error(rejection);
    return JSON.parse(data.toString()).answer;
  } finally {
    socket.terminate();
  }
}
