import type { WebSocket } from "ws";
import { deferred } from "../common/deadline.js";
import { messageOf } from "../common/errors.js";
import { validateJson } from "../common/validate.js";
import { DialError } from "../store/connection/dial.js";
import { rejectionIn } from "../store/connection/rejection.js";
import { AwakeTimer } from "./awake-time.js";
import { type ServerMessage, serverMessage } from "./protocol.js";

export interface LinkOptions {
  where: string;
  heartbeatMs: number;
  silenceMs: number;
  onHeard(): void;
  onMessage(message: ServerMessage): void;
}

/** Keeps one connection to the server alive with heartbeats. Resolves, when it has closed, with the cause. */
export function holdLink(socket: WebSocket, options: LinkOptions): Promise<DialError> {
  const { where } = options;
  const ended = deferred<DialError>();
  let cause: DialError | undefined;
  const drop = (error: DialError): void => {
    cause ??= error;
    socket.terminate();
  };
  const heartbeat = setInterval(() => socket.ping(), options.heartbeatMs);
  const silence = new AwakeTimer(options.silenceMs, () =>
    drop(new DialError("unanswered", `${where} stopped answering heartbeats`)),
  );
  const heard = (): void => {
    silence.restart();
    options.onHeard();
  };

  socket.on("pong", heard);
  socket.on("message", (data, isBinary) => {
    heard();
    let message: ServerMessage;
    try {
      const rejection = rejectionIn(data, isBinary);
      if (rejection) throw new Error(rejection);
      message = validateJson(serverMessage, data.toString(), "rendezvous message");
    } catch (error) {
      drop(new DialError("rejected", `cannot join the job at ${where}: ${messageOf(error)}`));
      return;
    }
    options.onMessage(message);
  });
  socket.once("close", (_code, reason) => {
    clearInterval(heartbeat);
    silence.stop();
    const detail = reason.length > 0 ? `: ${reason}` : "";
    ended.resolve(cause ?? new DialError("unanswered", `the connection to ${where} closed${detail}`));
  });
  return ended.promise;
}
