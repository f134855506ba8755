import { codeOf } from "../../common/errors.js";
import {
  type AgentMessage,
  CHANNEL_VARIABLE,
  createMessageReader,
  encodeMessage,
  type WorkerMessage,
} from "./messages.js";

// `import "node:fs"` would also load its lazy parts (streams, promises), in every worker.
const { fstatSync, writeSync } = process.getBuiltinModule("node:fs");

/** A worker's end of the channel. It never keeps the process alive. */
export interface AgentChannel {
  /** False under plain node, in a worker's own children and in threads. The methods then do nothing. */
  readonly connected: boolean;
  /** Synchronous, so it also works in an `exit` handler or just before a long computation. */
  send(message: WorkerMessage): void;
  /** Messages wait while there is no listener. Returns a function that removes the listener. */
  onMessage(listener: (message: AgentMessage) => void): () => void;
}

const SEND_TIMEOUT_MS = 30_000;
const NO_AGENT: AgentChannel = { connected: false, send: () => {}, onMessage: () => () => {} };

// The preload and the script may use different installations of this package, and only one can own the socket.
const SHARED = Symbol.for("tsrun.agentChannel");

export function agentChannel(): AgentChannel {
  const shared = globalThis as { [SHARED]?: AgentChannel };
  shared[SHARED] ??= claimChannel();
  return shared[SHARED];
}

function claimChannel(): AgentChannel {
  const fd = Number(process.env[CHANNEL_VARIABLE]);
  delete process.env[CHANNEL_VARIABLE];
  // A wrapper may have closed the descriptor, and its number may since have gone to something else.
  if (!isSocket(fd) || process.channel !== undefined) return NO_AGENT;

  const listeners = new Set<(message: AgentMessage) => void>();
  const inbox: AgentMessage[] = [];
  const deliver = (): void => {
    while (listeners.size > 0 && inbox.length > 0) {
      const message = inbox.shift()!;
      for (const listener of [...listeners]) listener(message);
    }
  };
  let isReading = false;
  return {
    connected: true,
    send: (message) => writeFully(fd, encodeMessage(message)),
    onMessage(listener) {
      if (!isReading) {
        readFrom(fd, (messages) => {
          inbox.push(...messages);
          deliver();
        });
      }
      isReading = true;
      listeners.add(listener);
      queueMicrotask(deliver);
      return () => void listeners.delete(listener);
    },
  };
}

function isSocket(fd: number): boolean {
  try {
    return fstatSync(fd).isSocket();
  } catch {
    return false;
  }
}

function readFrom(fd: number, onMessages: (messages: AgentMessage[]) => void): void {
  const read = createMessageReader<AgentMessage>();
  const { Socket } = process.getBuiltinModule("node:net");
  new Socket({ fd, allowHalfOpen: true })
    .on("data", (chunk: Buffer) => onMessages(read(chunk)))
    .on("error", () => {}) // The agent is gone, and its guardian is about to end this process.
    .unref();
}

function writeFully(fd: number, bytes: Buffer): void {
  const deadline = Date.now() + SEND_TIMEOUT_MS;
  for (let sent = 0; sent < bytes.length; ) {
    try {
      sent += writeSync(fd, bytes, sent);
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") return;
      if (Date.now() > deadline) throw new Error(`the tsrun agent read no message for ${SEND_TIMEOUT_MS / 1000} s`);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    }
  }
}
