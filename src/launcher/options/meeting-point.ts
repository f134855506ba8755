import { randomUUID } from "node:crypto";
import { DEFAULT_PORT, type Endpoint, LOOPBACK, parseEndpoint } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import type { ScheduledOptions } from "../schedulers/scheduler-defaults.js";
import { ETCD_KEYS } from "./rendezvous-conf.js";
import { DEFAULTS } from "./schema.js";
import { UsageError } from "./usage-error.js";

const STATIC_PORT = 29500;

export interface MeetingPoint extends Pick<ScheduledOptions, "origin"> {
  endpoint: Endpoint;
  jobId: string;
  /** MASTER_PORT, if the user chose it and our own server does not need it. */
  masterPort?: number;
  /** The agents elect their host through etcd, and it takes any free port. */
  usesEtcd?: boolean;
}

/** Where the job's agents meet, by torchrun's rules. */
export function chooseMeetingPoint(options: ScheduledOptions): MeetingPoint {
  const { standalone, rdzvEndpoint, rdzvId, masterAddr, masterPort, rdzvBackend = DEFAULTS.rdzvBackend } = options;
  const isSingleNode = (options.nnodes?.max ?? 1) === 1;
  if (standalone && !isSingleNode) {
    throw new UsageError("--standalone runs one node; for several, leave it out and give --rdzv-endpoint HOST:PORT");
  }
  if (!standalone && rdzvBackend.startsWith("etcd")) {
    return { endpoint: { host: LOOPBACK, port: 0 }, jobId: rdzvId ?? "none", usesEtcd: true, origin: options.origin };
  }
  const etcdKey = Object.keys(options.rdzvConf ?? {}).find((key) => ETCD_KEYS.includes(key));
  if (etcdKey && !standalone) throw new UsageError(`--rdzv-conf key ${etcdKey} needs --rdzv-backend etcd`);
  if (standalone || (isSingleNode && !rdzvEndpoint)) {
    return {
      endpoint: { host: LOOPBACK, port: 0 },
      jobId: rdzvId ?? randomUUID(),
      masterPort: masterPort || undefined,
    };
  }
  const endpoint = rdzvEndpoint
    ? readEndpoint(rdzvEndpoint)
    : { host: masterAddr ?? LOOPBACK, port: masterPort ?? (rdzvBackend === "static" ? STATIC_PORT : DEFAULT_PORT) };
  if (endpoint.port === 0 && !isSingleNode) {
    throw new UsageError("port 0 picks a port that the other nodes cannot know; give every node the same fixed port");
  }
  return { endpoint, jobId: rdzvId ?? (endpoint.port === 0 ? randomUUID() : "none"), origin: options.origin };
}

function readEndpoint(text: string): Endpoint {
  try {
    return parseEndpoint(text);
  } catch (error) {
    throw new UsageError(`--rdzv-endpoint: ${messageOf(error)}`);
  }
}
