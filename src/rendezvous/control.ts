// Requests that change a job or look inside it. They come over a WebSocket, one request and one answer, because its
// handshake proves the token without sending it. The status key, which opens the HTTP routes, is of no use here.
import type { WebSocket } from "ws";
import * as z from "zod/mini";
import { messageOf } from "../common/errors.js";
import { validateJson } from "../common/validate.js";
import { countOf, listOf } from "../common/wording.js";
import { reject } from "../store/connection/rejection.js";
import type { JobHost } from "./job-host.js";
import { countNodes, isUsable } from "./machine/set-aside.js";
import { type Job, type Node, nameOf } from "./machine/state.js";
import { name } from "./schema-parts.js";

export const CONTROL_PATH = "/control";
const REQUEST_TIMEOUT_MS = 30_000;

const controlRequest = z.discriminatedUnion("type", [
  z.object({ type: z.literal("drain"), node: name, note: z.optional(name), force: z.optional(z.boolean()) }),
  z.object({ type: z.literal("readmit"), node: name }),
  z.object({ type: z.literal("stacks") }),
]);
export type ControlRequest = z.infer<typeof controlRequest>;

/** The answer to `drain` and `readmit`. */
export interface ChosenNode {
  host: string;
  pid: number;
}

/** `findHost` throws if the request cannot be served. */
export function serveControl(socket: WebSocket, findHost: () => JobHost): void {
  const timer = setTimeout(() => reject(socket, "no request in 30 s"), REQUEST_TIMEOUT_MS);
  socket.once("close", () => clearTimeout(timer));
  socket.once("message", async (data) => {
    clearTimeout(timer);
    try {
      const request = validateJson(controlRequest, data.toString(), "request");
      socket.send(JSON.stringify({ answer: await answer(findHost(), request) }));
      socket.close();
    } catch (error) {
      reject(socket, messageOf(error));
    }
  });
}

function answer(host: JobHost, request: ControlRequest): unknown {
  const { job } = host;
  if (job.phase.name === "ended") throw new Error("the job has ended");
  if (request.type === "stacks") return host.monitor.collectStacks();
  const node = findNode(job, request.node);
  const { id: nodeId, host: hostName, pid } = node.info;
  if (request.type === "drain") {
    if (!request.force) checkJobCanSpare(job, node);
    const reason = `it was drained with tsrunctl${request.note ? ` (${request.note})` : ""}`;
    host.submit({ type: "drain", nodeId, reason });
  } else {
    const fault = node.report.health?.fault;
    if (fault !== undefined && !node.objection)
      throw new Error(`${nameOf(node.info)} stays out until it is healthy: ${fault}`);
    host.submit({ type: "readmit", nodeId });
  }
  return { host: hostName, pid } satisfies ChosenNode;
}

/** By host name, by `HOST:PID` of its agent, or by its node rank in the running generation. */
function findNode(job: Readonly<Job>, choice: string): Node {
  const nodes = [...job.nodes.values()];
  const labelOf = ({ info }: Node): string => `${info.host}:${info.pid}`;
  const matches = nodes.filter((node) =>
    [node.info.host, labelOf(node), node.assignment?.groupRank.toString()].includes(choice),
  );
  if (matches.length === 1) return matches[0]!;
  const problem = matches.length === 0 ? "the job has no node" : `${matches.length} agents match`;
  const choices = listOf((matches.length === 0 ? nodes : matches).map(labelOf));
  throw new Error(`${problem} ${JSON.stringify(choice)}; choose from ${choices}`);
}

function checkJobCanSpare(job: Readonly<Job>, node: Node): void {
  const { minNodes } = job.settings;
  const others = countNodes(job, (other) => other !== node && isUsable(other));
  if (others >= minNodes || !isUsable(node)) return;
  throw new Error(
    `the job needs ${countOf(minNodes, "node")}, and would have ${others} without ${nameOf(node.info)}; ` +
      "start a spare first, or give --force to have the job wait for one until join_timeout",
  );
}
