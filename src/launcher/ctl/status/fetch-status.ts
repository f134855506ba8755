import { readFileSync } from "node:fs";
import type { IncomingMessage } from "node:http";
import { formatSeconds } from "../../../common/deadline.js";
import { type Endpoint, formatEndpoint, parseEndpoint } from "../../../common/endpoint.js";
import { codeOf, messageOf, orNothing } from "../../../common/errors.js";
import { NOT_A_PAGE_HEADER } from "../../../rendezvous/status/access.js";
import {
  CURVES_PATH,
  type Curves,
  type ServerStatus,
  STATUS_PATH,
  STATUS_VERSION,
} from "../../../rendezvous/status/job-status.js";
import { viewKeyOf } from "../../../rendezvous/status/view-key.js";

const TIMEOUT_MS = 5000;
const MAX_BODY_BYTES = 256 * 2 ** 20;

export interface StatusTarget {
  endpoint: Endpoint;
  tls: boolean;
  caFile: string | undefined;
  /** The read-only key. The token itself is never sent. */
  key: string | undefined;
}

export class StatusError extends Error {
  constructor(
    readonly problem: string,
    readonly remedy: string,
    /** The host is up, but nothing listens on the port. */
    readonly isAbsent = false,
  ) {
    super(`${problem}; ${remedy}`);
  }
}

/** Takes `HOST:PORT`, or the link to the status page, which brings its own key. */
export function parseTarget(text: string, env: NodeJS.ProcessEnv): StatusTarget {
  const [, scheme, authority = text, linkKey] = /^(https?):\/\/([^/#]*)\/?(?:#key=(\w+))?$/.exec(text) ?? [];
  const caFile = env.TSRUN_TLS_CA || undefined;
  return {
    endpoint: parseEndpoint(authority),
    tls: scheme ? scheme === "https" : caFile !== undefined,
    caFile,
    key: linkKey ?? (env.TSRUN_TOKEN ? viewKeyOf(env.TSRUN_TOKEN) : undefined),
  };
}

export async function fetchStatus(target: StatusTarget): Promise<ServerStatus> {
  const where = formatEndpoint(target.endpoint);
  const { code, body } = await get(target, STATUS_PATH).catch((error: unknown) =>
    Promise.reject(explain(error, where)),
  );
  if (code === 401) {
    const problem = target.key ? `${where} refused this token: wrong token` : `${where} needs a token`;
    const remedy =
      "set TSRUN_TOKEN to the job's token, or give the status page's link, which tsrun prints, as the endpoint";
    throw new StatusError(`unauthorised: ${problem}`, remedy);
  }
  const status = code === 200 ? orNothing((): ServerStatus => JSON.parse(body)) : undefined;
  if (typeof status?.version !== "number" || !Array.isArray(status.jobs)) throw notOurs(where, `HTTP ${code}`);
  if (status.version !== STATUS_VERSION) {
    throw new StatusError(`${where} gives status in version ${status.version}`, "use the tsrunctl that came with it");
  }
  return status;
}

export async function fetchCurves(target: StatusTarget, job: string): Promise<Curves> {
  const { code, body } = await get(target, `${CURVES_PATH}?${new URLSearchParams({ job })}`);
  if (code !== 200) throw notOurs(formatEndpoint(target.endpoint), `HTTP ${code}`);
  return JSON.parse(body);
}

async function get(
  { endpoint, tls, caFile, key }: StatusTarget,
  path: string,
): Promise<{ code: number | undefined; body: string }> {
  const { get } = await (tls ? import("node:https") : import("node:http"));
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const headers = { [NOT_A_PAGE_HEADER]: "1", ...(key && { authorization: `Bearer ${key}` }) };
  const options = { ...endpoint, path, headers, signal, agent: false, ca: readAuthority(caFile) };
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => get(options, resolve).on("error", reject));
    let body = "";
    for await (const chunk of response.setEncoding("utf8")) {
      body += chunk;
      if (body.length > MAX_BODY_BYTES) throw notOurs(formatEndpoint(endpoint), "an endless answer");
    }
    return { code: response.statusCode, body };
  } catch (error) {
    throw signal.aborted ? new Error(`no answer in ${formatSeconds(TIMEOUT_MS)}`) : error;
  }
}

function readAuthority(file: string | undefined): Buffer | undefined {
  try {
    return file === undefined ? undefined : readFileSync(file);
  } catch (error) {
    throw new StatusError(`cannot read TSRUN_TLS_CA (${messageOf(error)})`, "point it at the authority's PEM file");
  }
}

function notOurs(where: string, evidence: string): StatusError {
  return new StatusError(`${where} is not a tsrun server (${evidence})`, "check the port, or choose a free one");
}

function explain(error: unknown, where: string): StatusError {
  if (error instanceof StatusError) return error;
  const code = codeOf(error) ?? "";
  const cause = messageOf(error).trim() || code;
  if (code === "ECONNREFUSED") {
    const remedy = "check the host and port, and that the job or `tsrunctl serve` is running there";
    return new StatusError(`nothing is listening on ${where}`, remedy, true);
  }
  if (code.startsWith("HPE_")) return notOurs(where, "it does not speak HTTP");
  if (/CERT|SSL|TLS|EPROTO|UNABLE_TO/.test(code)) {
    return new StatusError(`TLS with ${where} failed: ${cause}`, "check TSRUN_TLS_CA, and that the server uses TLS");
  }
  const remedies: Record<string, string> = {
    ECONNRESET: "if it serves TLS, set TSRUN_TLS_CA",
    ENOTFOUND: "check the name, or give the host's address",
    EAI_AGAIN: "check the name, or give the host's address",
  };
  const remedy = remedies[code] ?? "check that the host is up, and that no firewall blocks the port";
  return new StatusError(`cannot reach ${where}: ${cause}`, remedy);
}
