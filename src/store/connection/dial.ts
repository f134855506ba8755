import { readFileSync } from "node:fs";
import { connect, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { type ClientOptions, WebSocket } from "ws";
import { deferred, formatSeconds, within } from "../../common/deadline.js";
import { explainIfOutOfDescriptors, isOutOfDescriptors } from "../../common/descriptors.js";
import { type Endpoint, formatEndpoint } from "../../common/endpoint.js";
import { codeOf, messageOf, TimeoutError } from "../../common/errors.js";
import { validateJson } from "../../common/validate.js";
import { StoreError } from "../errors.js";
import { MAX_MESSAGE_BYTES } from "../limits.js";
import { challengeMessage, faultInProof, newNonce, PROTOCOL_VERSION, prove, welcomeMessage } from "./handshake.js";
import { rejectionIn } from "./rejection.js";

export interface Credentials {
  token?: string | undefined;
  jobId: string;
  /** A PEM file of the authority that signed the server's certificate. Turns TLS on. Defaults to `TSRUN_TLS_CA`. */
  tlsCaFile?: string | undefined;
}

export interface Connection {
  socket: WebSocket;
  stream: Socket;
}

/**
 * - `absent`: the host is up, but nothing listens on the port.
 * - `unanswered`: no route, no reply, or a connection that broke.
 * - `rejected`: trying again would meet the same answer.
 */
export type DialFault = "absent" | "unanswered" | "rejected";

export class DialError extends StoreError {
  constructor(
    readonly fault: DialFault,
    message: string,
  ) {
    super(message);
  }
}

function readAuthority(file: string): Buffer {
  try {
    return readFileSync(file);
  } catch (error) {
    throw new DialError("rejected", `cannot read the TLS authority file (TSRUN_TLS_CA): ${messageOf(error)}`);
  }
}

function classify(error: Error, where: string): DialError {
  const code = codeOf(error) ?? "";
  if (code === "ECONNREFUSED") return new DialError("absent", `nothing is listening on ${where}`);
  if (code === "EINVAL" || code === "EAFNOSUPPORT") {
    return new DialError("rejected", `${where} can never be reached from this host: ${error.message}`);
  }
  if (isOutOfDescriptors(error)) {
    return new DialError(
      "rejected",
      `cannot connect to ${where}: ${messageOf(explainIfOutOfDescriptors(error, "this process"))}`,
    );
  }
  if (/CERT|SSL|TLS|EPROTO|UNABLE_TO/.test(code)) {
    return new DialError("rejected", `TLS with ${where} failed: ${error.message.trim()}; check TSRUN_TLS_CA`);
  }
  if (code === "" || /^(HPE|WS_ERR)_/.test(code)) {
    return new DialError("rejected", `${where} is taken by something that is not a tsrun server (${error.message})`);
  }
  const hint = code === "ECONNRESET" ? " (if it serves TLS, set TSRUN_TLS_CA)" : "";
  return new DialError("unanswered", `cannot reach ${where}: ${error.message || code}${hint}`);
}

/** One attempt to connect and authenticate. The server says nothing more until the client does. */
export async function dial(
  endpoint: Endpoint,
  path: string,
  credentials: Credentials,
  wait: { timeoutMs: number; signal?: AbortSignal | undefined },
): Promise<Connection> {
  wait.signal?.throwIfAborted();
  const where = formatEndpoint(endpoint);
  const caFile = credentials.tlsCaFile ?? process.env.TSRUN_TLS_CA;
  // A URL cannot hold the interface of a link-local address, as in fe80::1%eth0.
  const createConnection = (given: object): Socket => {
    const options = { ...given, host: endpoint.host, port: endpoint.port, path: undefined };
    return caFile ? connectTls(options) : connect(options);
  };
  const socket = new WebSocket(`${caFile ? "wss" : "ws"}://${where.replace(/%.*]/, "]")}${path}`, {
    ...(endpoint.host.includes("%") && { createConnection }),
    maxPayload: MAX_MESSAGE_BYTES,
    perMessageDeflate: false,
    closeTimeout: 1000,
    ...(caFile && { ca: readAuthority(caFile) }),
  } as ClientOptions);
  let stream!: Socket;
  socket.once("upgrade", (response) => {
    stream = response.socket;
  });
  try {
    await within(shakeHands(socket, where, credentials), where, wait);
    stream.setKeepAlive(true, 30_000);
    return { socket, stream };
  } catch (error) {
    socket.terminate();
    if (!(error instanceof TimeoutError) || wait.signal?.aborted) throw error;
    throw new DialError("unanswered", `no tsrun server answered on ${where} in ${formatSeconds(wait.timeoutMs)}`);
  }
}

function shakeHands(socket: WebSocket, where: string, { token, jobId }: Credentials): Promise<void> {
  const admitted = deferred();
  const clientNonce = newNonce();
  let serverNonce: string | undefined;

  const step = (json: string): void => {
    if (serverNonce === undefined) {
      serverNonce = validateJson(challengeMessage, json, "greeting, so it is not a tsrun server").nonce;
      const proof = prove(token, "client", { serverNonce, clientNonce, jobId });
      socket.send(JSON.stringify({ tsrun: PROTOCOL_VERSION, jobId, nonce: clientNonce, proof }));
      return;
    }
    const { proof } = validateJson(welcomeMessage, json, "handshake");
    const fault = faultInProof(token, "server", { serverNonce, clientNonce, jobId }, proof);
    if (fault) throw new Error(fault);
    socket.off("message", onMessage);
    admitted.resolve();
  };
  const onMessage = (data: Buffer, isBinary: boolean): void => {
    try {
      const rejection = rejectionIn(data, isBinary);
      if (rejection) throw new Error(rejection);
      step(data.toString());
    } catch (error) {
      admitted.reject(new DialError("rejected", `cannot connect to ${where}: ${messageOf(error)}`));
    }
  };
  socket.on("message", onMessage);
  socket.on("error", (error) => admitted.reject(classify(error, where)));
  socket.once("close", () => admitted.reject(new DialError("unanswered", `${where} closed the connection`)));
  return admitted.promise;
}

import { setTimeout as delay } from "node:timers/promises";

/** Waits before the next attempt: briefly at first, and jittered so that a cluster does not retry in step. */
export async function backOff(attempt: number, signal: AbortSignal | undefined): Promise<void> {
  const ceilingMs = Math.min(20 * 1.5 ** attempt, 400);
  await delay(ceilingMs * (0.5 + Math.random() / 2), undefined, { signal }).catch(() => signal?.throwIfAborted());
}
