import { checkNoMoreArguments, checkOptionNames } from "../../common/arguments.js";
import { formatSeconds, type WaitOptions } from "../../common/deadline.js";
import { formatEndpoint } from "../../common/endpoint.js";
import { TimeoutError } from "../../common/errors.js";
import { backOff, DialError, dial } from "../connection/dial.js";
import { Channel } from "./channel.js";
import { ReconnectingChannel } from "./reconnecting-channel.js";
import { Store } from "./store.js";

export interface ConnectOptions extends WaitOptions {
  /** Defaults to 127.0.0.1. */
  host?: string | undefined;
  port: number;
  token?: string | undefined;
  /** Jobs on one server do not see each other's keys. */
  jobId?: string | undefined;
  /** A PEM file of the authority that signed the server's certificate. Turns TLS on. Defaults to `TSRUN_TLS_CA`. */
  tlsCaFile?: string | undefined;
  /** The limit for connecting, and the default for each later call: 300 s unless given. */
  timeoutMs?: number;
  /** @internal How long a call may try to reopen a broken connection. Without it, a break is final. */
  reconnectMs?: number | undefined;
}

const DEFAULT_TIMEOUT_MS = 300_000;
const MIN_ATTEMPT_MS = 1000;

/** Connects to a store, waiting for its server to come up if need be. */
export async function connectStore(options: ConnectOptions, ...extra: never[]): Promise<Store> {
  checkNoMoreArguments("connectStore(options)", extra);
  checkOptionNames("connectStore", options, [
    "host",
    "port",
    "token",
    "jobId",
    "tlsCaFile",
    "timeoutMs",
    "signal",
    "reconnectMs",
  ]);
  const { timeoutMs = DEFAULT_TIMEOUT_MS, reconnectMs } = options;
  const channel = await openChannel(options);
  if (reconnectMs === undefined) return new Store(channel, timeoutMs);
  const reopen = (signal: AbortSignal): Promise<Channel> => openChannel({ ...options, timeoutMs: reconnectMs, signal });
  return new Store(new ReconnectingChannel(channel, reopen), timeoutMs);
}

async function openChannel(options: ConnectOptions): Promise<Channel> {
  const { host = "127.0.0.1", port, jobId = "none", timeoutMs = DEFAULT_TIMEOUT_MS, signal } = options;
  const deadline = performance.now() + timeoutMs;
  for (let attempt = 0; ; attempt++) {
    try {
      const wait = { timeoutMs: Math.max(deadline - performance.now(), MIN_ATTEMPT_MS), signal };
      const connection = await dial({ host, port }, "/store", { ...options, jobId }, wait);
      return new Channel(connection, formatEndpoint({ host, port }));
    } catch (error) {
      if (!(error instanceof DialError) || error.fault === "rejected") throw error;
      if (performance.now() >= deadline) {
        throw new TimeoutError(`timed out after ${formatSeconds(timeoutMs)} waiting for the store: ${error.message}`);
      }
    }
    await backOff(attempt, signal);
  }
}
