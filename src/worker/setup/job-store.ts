import { randomBytes } from "node:crypto";
import type { WaitOptions } from "../../common/deadline.js";
import { throwIfOutOfDescriptors } from "../../common/descriptors.js";
import { type Endpoint, formatEndpoint, isLoopback } from "../../common/endpoint.js";
import { codeOf, messageOf } from "../../common/errors.js";
import { connectStore, type Store, StoreServer } from "../../store/index.js";
import type { WorkerSettings } from "./environment.js";

const HOST_LINGER_MS = 10_000;
const RECONNECT_MS = 15_000;

/** These last as long as the process: a peer that makes its next group early must not meet a server that is closing. */
const hosted = new Map<string, Promise<StoreServer>>();

async function listenEverywhere(port: number, token: string | undefined): Promise<StoreServer> {
  if (!token) {
    console.warn(
      `tsrun: TSRUN_TOKEN is not set, so whoever can reach port ${port} can join this job or read its store`,
    );
  }
  return StoreServer.listen({ host: "::", port, token }).catch((error) => {
    if (codeOf(error) === "EADDRINUSE") throw error;
    return StoreServer.listen({ host: "0.0.0.0", port, token });
  });
}

async function host(endpoint: Endpoint, token: string | undefined): Promise<StoreServer> {
  const { host, port } = endpoint;
  try {
    const server = await (isLoopback(host) ? StoreServer.listen({ host, port, token }) : listenEverywhere(port, token));
    server.unref();
    return server;
  } catch (cause) {
    hosted.delete(formatEndpoint(endpoint));
    throwIfOutOfDescriptors(cause, "this rank");
    const problem =
      codeOf(cause) === "EADDRINUSE" ? "the port is taken; set MASTER_PORT to a free one" : messageOf(cause);
    throw new Error(`this rank cannot host the store at ${formatEndpoint(endpoint)}: ${problem}`, { cause });
  }
}

export interface JobStore {
  store: Store;
  close(): Promise<void>;
}

async function openPrivateStore(wait: WaitOptions): Promise<JobStore> {
  const token = randomBytes(16).toString("hex");
  const server = await StoreServer.listen({ token });
  server.unref();
  try {
    const store = await connectStore({ port: server.port, token, tlsCaFile: "", signal: wait.signal });
    return { store, close: () => store.close().then(() => server.close()) };
  } catch (error) {
    await server.close();
    throw error;
  }
}

/** Connects to the job's store, first starting it if that falls to this rank. */
export async function openJobStore(settings: WorkerSettings, wait: WaitOptions): Promise<JobStore> {
  const { store: endpoint, token, jobId, storeHost } = settings;
  if (!endpoint) return openPrivateStore(wait);
  if (storeHost === "self") {
    const key = formatEndpoint(endpoint);
    if (!hosted.has(key)) hosted.set(key, host(endpoint, token));
    await hosted.get(key);
  }
  const tlsCaFile = storeHost === "agent" ? settings.tlsCaFile : "";
  // A store that a rank hosts goes only when that rank does, which the others should hear of at once.
  const reconnectMs = storeHost === "agent" ? RECONNECT_MS : undefined;
  const store = await connectStore({ ...endpoint, token, jobId, tlsCaFile, reconnectMs, ...wait });
  return { store, close: () => store.close() };
}

/** The store goes when its host exits, so that rank gives the others a moment to be done with it. */
export async function leaveHostedStore(store: Store, settings: WorkerSettings, hasFailed: boolean): Promise<void> {
  const { rank, worldSize, storeHost } = settings;
  const others = Array.from({ length: worldSize }, (_, peer) => `left/${peer}`).toSpliced(rank, 1);
  const wait = { timeoutMs: HOST_LINGER_MS };
  if (storeHost === "peer") await store.set(`left/${rank}`, "", wait).catch(() => {});
  if (storeHost === "self" && others.length > 0 && !hasFailed) await store.wait(others, wait).catch(() => {});
}
