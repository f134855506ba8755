import type { WebSocket } from "ws";
import { messageOf } from "../common/errors.js";
import { validateJson } from "../common/validate.js";
import { reject } from "../store/connection/rejection.js";
import { AwakeTimer } from "./awake-time.js";
import { type JobHost, steadyNow } from "./job-host.js";
import { type AgentMessage, agentMessage, type Report } from "./protocol.js";

export type Join = Extract<AgentMessage, { type: "join" }>;

const JOIN_TIMEOUT_MS = 30_000;

/** Nodes' clocks differ, so only the age of a failure is taken from its agent. */
function onOurClock({ report, sentAt }: { report: Report; sentAt: number }): Report {
  const offset = steadyNow() - sentAt;
  return { ...report, failures: report.failures.map((failure) => ({ ...failure, time: failure.time + offset })) };
}

/** Turns one agent's connection into events. `findJob` returns undefined if it has dealt with the socket itself. */
export function serveAgent(socket: WebSocket, findJob: (join: Join) => JobHost | undefined): void {
  let member: { host: JobHost; nodeId: string } | undefined;
  let silence = new AwakeTimer(JOIN_TIMEOUT_MS, () => reject(socket, "no join message in 30 s"));

  const join = (message: Join): void => {
    if (member) throw new Error("malformed rendezvous message: a second join on one connection");
    const host = findJob(message);
    if (!host) return;
    const nodeId = message.node.id;
    member = { host, nodeId };
    host.attach(nodeId, socket);
    host.submit({ ...message, report: onOurClock(message) });
    silence.stop();
    silence = new AwakeTimer(message.node.silenceMs, () => {
      if (host.isAttached(nodeId, socket)) host.submit({ type: "silent", nodeId });
    });
  };

  const receive = (message: AgentMessage): void => {
    if (message.type === "join") {
      join(message);
      return;
    }
    if (!member) throw new Error(`malformed rendezvous message: ${message.type} before join`);
    const { host, nodeId } = member;
    if (message.type === "report") host.submit({ type: "report", nodeId, report: onOurClock(message) });
    else if (message.type === "leave") host.submit({ type: "leave", nodeId });
    else if (message.type === "observation") host.monitor.observe(nodeId, message.observation, steadyNow());
    else host.submit({ ...message, nodeId });
  };

  socket.on("message", (data) => {
    if (socket.readyState !== socket.OPEN) return;
    silence.restart();
    try {
      receive(validateJson(agentMessage, data.toString(), "rendezvous message"));
    } catch (error) {
      reject(socket, messageOf(error));
    }
  });
  socket.on("ping", () => silence.restart());
  socket.once("close", () => silence.stop());
}
