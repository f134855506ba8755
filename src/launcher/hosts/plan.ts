// Decides what each host is told. Nothing here touches a file or the network.
import type { Endpoint } from "../../common/endpoint.js";
import { formatEndpoint } from "../../common/endpoint.js";
import type { RunCommand } from "../cli/parse-command-line.js";
import type { LogLevel } from "../logs/agent-log.js";
import type { Environment } from "../options/launch-options.js";
import { UsageError } from "../options/usage-error.js";
import type { Host } from "./host-list.js";
import { MARKER, SUPERVISOR_VARIABLE } from "./protocol.js";

const FORWARDED =
  /^((TSRUN|TORCH|TORCHELASTIC|NCCL|GLOO|UCX|OMP|HF)_|PYTHON|(PATH|LD_LIBRARY_PATH|VIRTUAL_ENV|CONDA_PREFIX|NODE_OPTIONS)$)/;
/** These describe the machine that they were set on. */
const KEPT_BACK = ["TSRUN_LOCAL_ADDR", "TORCHELASTIC_ERROR_FILE"];
const FLAGS_FOR_ONE_NODE = ["standalone", "node-rank", "local-addr"];

export function forwardedVariables(env: Environment): Record<string, string> {
  const isForwarded = (name: string): boolean => FORWARDED.test(name) && !KEPT_BACK.includes(name);
  return Object.fromEntries(
    Object.entries(env).filter(([name, value]) => value !== undefined && isForwarded(name)),
  ) as Record<string, string>;
}

export function checkCommand({ given, options }: RunCommand, hosts: readonly Host[]): void {
  const flag = FLAGS_FOR_ONE_NODE.find((name) => given.has(name));
  if (flag) throw new UsageError(`--${flag} describes one node, so it cannot go with --hosts or --hostfile`);
  if ((options.nnodes?.min ?? 0) > hosts.length && ownsServer(options)) {
    throw new UsageError(`--nnodes needs ${options.nnodes!.min} nodes, but only ${hosts.length} are listed`);
  }
  if (options.nnodes?.max === 1 && hosts.length > 1) {
    throw new UsageError(`--nnodes is 1, but ${hosts.length} hosts are listed; leave it out`);
  }
}

/** Whether the first host runs the rendezvous server, since the user has named no other. */
export function ownsServer({ rdzvEndpoint, rdzvBackend, masterAddr }: RunCommand["options"]): boolean {
  return !rdzvEndpoint && !masterAddr && !rdzvBackend?.startsWith("etcd");
}

/**
 * Agents log in JSON, so that their lines can be told from their workers' and each be shown once. They log at least at
 * the level `info`, whatever is shown of it, since that tells whether they are running workers.
 */
export function argumentsFor(
  { given, options }: RunCommand,
  hosts: readonly Host[],
  index: number,
  level: LogLevel,
): string[] {
  const flags = new Map([["nnodes", `${hosts.length}`]]);
  if (hosts[index]!.slots) flags.set("nproc-per-node", `${hosts[index]!.slots}`);
  if (index < (options.nnodes?.max ?? hosts.length)) flags.set("node-rank", `${index}`);
  for (const [name, text] of given) if (name !== "hosts" && name !== "hostfile") flags.set(name, text);
  flags.set("log-format", "json").set("log-level", level === "debug" ? "debug" : "info");
  return [
    ...Array.from(flags, ([name, text]) => `--${name}=${text}`),
    "--",
    options.entrypoint!,
    ...(options.args ?? []),
  ];
}

/** With fewer agents than this, the job can never start again. It is 0 if nodes that are not listed may be part of it. */
export function agentsNeeded({ options }: RunCommand, hosts: readonly Host[], isTokenShared: boolean): number {
  return isTokenShared && !ownsServer(options) ? 0 : (options.nnodes?.min ?? hosts.length);
}

export function meetingFlags({ options }: RunCommand, first: Endpoint, jobId: string): string[] {
  if (!ownsServer(options)) return [];
  const endpoint = formatEndpoint({ host: first.host, port: options.masterPort || first.port });
  return [`--rdzv-endpoint=${endpoint}`, ...(options.rdzvId ? [] : [`--rdzv-id=${jobId}`])];
}

function quote(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

/**
 * For `sh` on a host, which reads it from its input. It prefers the very files that are running here, as on a shared
 * file system. It is one command, so that the shell has read all of it before it runs any.
 */
export function startupScript(folder: string, node: string, tsrun: string): string {
  const fail = (text: string): string =>
    `{ printf '%s\\n' ${quote(MARKER + JSON.stringify({ type: "problem", text }))}; exit 127; }`;
  const steps = [
    `cd ${quote(folder)} 2>/dev/null || ${fail(`it has no folder ${folder}; every host needs the same one`)}`,
    `export ${SUPERVISOR_VARIABLE}=1`,
    `if [ -x ${quote(node)} ] && [ -f ${quote(tsrun)} ]; then exec ${quote(node)} ${quote(tsrun)}; fi`,
    'PATH="$PWD/node_modules/.bin:$PATH"',
    `command -v tsrun >/dev/null || ${fail(`it lacks tsrun, which is neither at ${tsrun} nor on its PATH`)}`,
    "exec tsrun",
  ];
  return `{ ${steps.join("; ")}; }\n`;
}
