import { readFileSync } from "node:fs";
import { hostname } from "node:os";
import { createSecureContext } from "node:tls";
import type { CommandModule } from "yargs";
import { deferred } from "../../common/deadline.js";
import { DEFAULT_PORT, type Endpoint, formatEndpoint, parseEndpoint } from "../../common/endpoint.js";
import { codeOf, messageOf } from "../../common/errors.js";
import { describeMilestone } from "../../rendezvous/machine/milestones.js";
import type { RendezvousServer, RendezvousServerOptions } from "../../rendezvous/server.js";
import { linkTo, viewKeyOf } from "../../rendezvous/status/view-key.js";
import { abandonOutputSoon, onStopSignals } from "../cli/stop-signals.js";
import { createAgentLog, LOG_FORMATS, type LogFormat, type LogRecord } from "../logs/agent-log.js";
import { openConsoles } from "../logs/console-sink.js";
import { printable } from "./table.js";

interface ServeArguments {
  "log-format": LogFormat;
  endpoint: Endpoint;
  "tls-cert": string | undefined;
  "tls-key": string | undefined;
}

const STOP_SIGNALS = ["SIGINT", "SIGTERM"] as const;

const BIND_FAULTS: Record<string, string> = {
  EADDRINUSE: "the port is taken; choose another",
  EADDRNOTAVAIL: "that is not an address of this machine; 0.0.0.0 means all of them",
  EACCES: "this user may not bind that port; choose one above 1023",
};

export const serveCommand: CommandModule<object, ServeArguments> = {
  command: "serve",
  describe: "Run the rendezvous server alone, for any number of jobs",
  builder: (yargs) =>
    yargs
      .option("endpoint", {
        describe: "HOST:PORT to listen on; 0.0.0.0 or [::] is every interface, and port 0 picks a free one",
        type: "string",
        default: `0.0.0.0:${DEFAULT_PORT}`,
        requiresArg: true,
        coerce: (text: string) => parseEndpoint(text),
      })
      .option("tls-cert", {
        describe: "Serve TLS with this PEM certificate; agents then need TSRUN_TLS_CA",
        type: "string",
        requiresArg: true,
        implies: "tls-key",
      })
      .option("tls-key", { describe: "Its PEM private key", type: "string", requiresArg: true, implies: "tls-cert" })
      .option("log-format", { describe: "json gives pino's own lines", choices: LOG_FORMATS, default: "text" as const })
      .epilog("Clients must hold the secret in TSRUN_TOKEN, if that is set."),
  handler: serve,
};

async function serve(options: ServeArguments): Promise<void> {
  const { endpoint, "tls-cert": certFile, "tls-key": keyFile, "log-format": format } = options;
  const token = process.env.TSRUN_TOKEN || undefined;
  const tls = certFile === undefined ? undefined : readIdentity(certFile, keyFile!);
  // Unhandled, SIGUSR1 would open Node's debugger, and a closed pipe would take every job's server with it.
  process.on("SIGUSR1", () => {});
  process.stdout.on("error", () => {});

  // A terminal or a disk that blocks must not hold up the heartbeats of every job on this server.
  const consoles = openConsoles(process.stdout, process.stderr);
  const log = createAgentLog(consoles.stdout, "info", { format, toText });
  const stopped = deferred<string>();
  const stopListening = onStopSignals({ signals: STOP_SIGNALS }, log, stopped.resolve);
  const server = await listen({ ...endpoint, token, tls });
  server.on("milestone", (jobId, milestone) =>
    log.info(`job ${JSON.stringify(jobId)}: ${describeMilestone(milestone)}`, { jobId, event: milestone.type }),
  );
  server.on("cleared", (jobId) => log.info(`job ${JSON.stringify(jobId)}: cleared`, { jobId, event: "cleared" }));
  if (!token) consoles.stderr.say("tsrunctl: TSRUN_TOKEN is not set, so whoever reaches this port can join any job");
  log.info(`listening on ${formatEndpoint(server)}${tls ? " with TLS" : ""}`);
  const host = ["0.0.0.0", "::"].includes(server.host) ? hostname() : token || tls ? endpoint.host : server.host;
  log.info(
    `status page: ${linkTo({ host, port: server.port }, { key: token && viewKeyOf(token), tls: tls !== undefined })}`,
  );

  log.info(`stopping on ${await stopped.promise}`);
  stopListening();
  await server.close();
  abandonOutputSoon(0);
}

function readIdentity(certFile: string, keyFile: string): { cert: Buffer; key: Buffer } {
  try {
    const identity = { cert: readFileSync(certFile), key: readFileSync(keyFile) };
    createSecureContext(identity);
    return identity;
  } catch (error) {
    throw new Error(`--tls-cert and --tls-key must be a PEM certificate and its key: ${messageOf(error)}`);
  }
}

async function listen(options: RendezvousServerOptions & Endpoint): Promise<RendezvousServer> {
  const { RendezvousServer } = await import("../../rendezvous/server.js");
  return RendezvousServer.listen(options).catch((error: unknown) => {
    const cause = BIND_FAULTS[codeOf(error) ?? ""] ?? messageOf(error);
    throw new Error(`cannot listen on ${formatEndpoint(options)}: ${cause}`);
  });
}

/** Agents supply part of the text, and must not be able to forge a line or drive the terminal. */
function toText({ time, msg }: LogRecord): string {
  return `${new Date(time).toISOString()} ${printable(msg)}`;
}
