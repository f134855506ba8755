import { readFile } from "node:fs/promises";
import type { IncomingMessage, ServerResponse } from "node:http";
import { packageFile } from "../../package-file.js";
import { type JobHost, steadyNow } from "../job-host.js";
import { refusalFor } from "./access.js";
import { describeJob } from "./describe-job.js";
import { CURVES_PATH, type Curves, type ServerStatus, STATUS_PATH, STATUS_VERSION } from "./job-status.js";
import { formatPrometheus, PROMETHEUS_CONTENT_TYPE, type ServerCounters } from "./prometheus.js";

export interface StatusSource {
  token: string | undefined;
  hosts: ReadonlyMap<string, JobHost>;
  counters: ServerCounters;
}

interface Reply {
  status: number;
  type: string;
  body: string | Buffer;
  headers?: Record<string, string>;
}

/** The same for every server, and holding nothing of any job, so they need no token. */
const PAGE_FILES = new Map([
  ["/", { file: "index.html", type: "text/html" }],
  ["/main.js", { file: "main.js", type: "text/javascript" }],
  ["/style.css", { file: "style.css", type: "text/css" }],
  ["/icon.svg", { file: "icon.svg", type: "image/svg+xml" }],
]);

const HEADERS = {
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  "cross-origin-resource-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
};

const plain = (status: number, text: string, headers = {}): Reply => ({
  status,
  type: "text/plain; charset=utf-8",
  body: `${text}\n`,
  headers,
});
const json = (value: unknown): Reply => ({ status: 200, type: "application/json", body: JSON.stringify(value) });

export async function serveStatus(
  request: IncomingMessage,
  response: ServerResponse,
  source: StatusSource,
): Promise<void> {
  const { status, type, body, headers } = await replyTo(request, source);
  response.writeHead(status, { ...HEADERS, ...headers, "content-type": type }).end(body);
}

async function replyTo({ method, url = "/", headers, socket }: IncomingMessage, source: StatusSource): Promise<Reply> {
  if (method !== "GET" && method !== "HEAD") return plain(405, "status is read-only", { allow: "GET, HEAD" });
  const [path = "", query] = url.split("?", 2);
  const page = PAGE_FILES.get(path);
  if (page) {
    const body = await readFile(packageFile(`dist/page/${page.file}`));
    return { status: 200, type: `${page.type}; charset=utf-8`, body };
  }
  if (![STATUS_PATH, CURVES_PATH, "/metrics"].includes(path)) {
    return plain(404, `This is a tsrun server: see /, ${STATUS_PATH} or /metrics.`);
  }
  const refusal = refusalFor(headers, source.token, "encrypted" in socket);
  if (refusal) return plain(refusal.status, refusal.reason, { "www-authenticate": 'Bearer realm="tsrun"' });
  if (path === CURVES_PATH) return json(curvesOf(source.hosts.get(new URLSearchParams(query).get("job") ?? "")));

  const jobs = [...source.hosts].map(([id, { job, jobAtEnd = job, monitor }]) => describeJob(id, jobAtEnd, monitor));
  if (path !== STATUS_PATH) {
    return { status: 200, type: PROMETHEUS_CONTENT_TYPE, body: formatPrometheus(jobs, source.counters) };
  }
  return json({ version: STATUS_VERSION, time: Math.round(steadyNow()), jobs } satisfies ServerStatus);
}

function curvesOf(host: JobHost | undefined): Curves {
  return [...(host?.monitor.history.curves ?? [])].map(([name, { points }]) => ({ name, points }));
}
