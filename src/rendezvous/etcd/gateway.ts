// etcd's v3 API as JSON over HTTP. Keys and values are base64, 64-bit numbers are strings, and zero values are left out.
import { once } from "node:events";
import * as http from "node:http";
import * as https from "node:https";
import { text } from "node:stream/consumers";
import * as z from "zod/mini";
import { formatSeconds } from "../../common/deadline.js";
import { type Endpoint, formatEndpoint } from "../../common/endpoint.js";
import { messageOf } from "../../common/errors.js";
import { validateJson } from "../../common/validate.js";
import { DialError } from "../../store/connection/dial.js";
import { EtcdRefusal, explainAnswer, explainError, hasServerOnlyCertificate } from "./faults.js";

export interface EtcdCluster {
  endpoints: readonly Endpoint[];
  /** PEM text. Present, even if empty, for HTTPS. */
  tls?: { ca?: Buffer | undefined; cert?: Buffer | undefined; key?: Buffer | undefined } | undefined;
  /** For an etcd that has authentication on. */
  user?: { name: string; password: string } | undefined;
}

/** How the last answer came. */
export interface Route {
  endpoint: Endpoint;
  localAddress: string;
}

interface Call<T> {
  path: string;
  body: object;
  answer: z.ZodMiniType<T>;
}

/** Short, so that a member which hangs leaves time to renew a lease through another. */
const MEMBER_TIMEOUT_MS = 1500;

/** Calls one member of the cluster after another, starting with the one that answered last. */
export class Gateway {
  route: Route | undefined;
  readonly #agent: http.Agent;
  #preferred = 0;
  #isClosed = false;
  #token: string | undefined;

  constructor(private readonly cluster: EtcdCluster) {
    const { tls } = cluster;
    this.#agent = tls ? new https.Agent({ keepAlive: true, ...tls }) : new http.Agent({ keepAlive: true });
  }

  /** A call that one member left unanswered may yet have taken effect, so it must be safe to repeat. */
  async call<T>(path: string, body: object, answer: z.ZodMiniType<T>, signal?: AbortSignal): Promise<T> {
    const { endpoints } = this.cluster;
    const faults: DialError[] = [];
    let isForbidden = false;
    for (const index of endpoints.map((_, offset) => (this.#preferred + offset) % endpoints.length)) {
      signal?.throwIfAborted();
      const attempt = new AbortController();
      const abort = (): void => attempt.abort();
      const timer = setTimeout(abort, MEMBER_TIMEOUT_MS);
      signal?.addEventListener("abort", abort);
      try {
        const result = await this.#callMember(endpoints[index]!, { path, body, answer }, attempt.signal);
        this.#preferred = index;
        return result;
      } catch (error) {
        const fault = attempt.signal.aborted ? SILENT : explainError(error, this.cluster.tls);
        isForbidden ||= fault instanceof EtcdRefusal && fault.status === 403;
        faults.push(new DialError(fault.fault, `${formatEndpoint(endpoints[index]!)}: ${fault.message}`));
      } finally {
        clearTimeout(timer);
        signal?.removeEventListener("abort", abort);
      }
    }
    signal?.throwIfAborted();
    // Settings that have worked before are not at fault, but a user who may read may still be unable to write.
    const isMistake = isForbidden || (!this.route && faults.every(({ fault }) => fault === "rejected"));
    throw new DialError(
      isMistake ? "rejected" : "unanswered",
      `cannot use etcd at ${faults.map(messageOf).join("; ")}`,
    );
  }

  /** A call whose answer is a line of JSON for each event. */
  stream(path: string, body: object, signal: AbortSignal): Promise<http.IncomingMessage> {
    return this.#post(this.cluster.endpoints[this.#preferred]!, path, body, signal);
  }

  /** Also fails the calls that are under way. */
  close(): void {
    this.#isClosed = true;
    this.#agent.destroy();
  }

  /** Logs in only when etcd asks for it, so that a user name does no harm where authentication is off. */
  async #callMember<T>(member: Endpoint, call: Call<T>, signal: AbortSignal): Promise<T> {
    const { user } = this.cluster;
    let answered: { result: T; localAddress: string };
    try {
      answered = await this.#exchange(member, call, signal);
    } catch (error) {
      if (!user || !needsNewToken(error)) throw error;
      this.#token = undefined;
      const logIn = { path: "auth/authenticate", body: user, answer: tokenAnswer };
      this.#token = (await this.#exchange(member, logIn, signal)).result.token;
      answered = await this.#exchange(member, call, signal);
    }
    this.route = { endpoint: member, localAddress: answered.localAddress };
    return answered.result;
  }

  async #exchange<T>(
    member: Endpoint,
    call: Call<T>,
    signal: AbortSignal,
  ): Promise<{ result: T; localAddress: string }> {
    const response = await this.#post(member, call.path, call.body, signal);
    const localAddress = response.socket.localAddress ?? "";
    const isServerOnly = response.statusCode !== 200 && hasServerOnlyCertificate(response);
    const json = await text(response);
    if (response.statusCode !== 200) throw explainAnswer(response.statusCode!, json, isServerOnly);
    return { result: validateJson(call.answer, json, "answer"), localAddress };
  }

  async #post(
    { host, port }: Endpoint,
    path: string,
    body: object,
    signal: AbortSignal,
  ): Promise<http.IncomingMessage> {
    if (this.#isClosed) throw new Error("this agent has left");
    const request = (this.cluster.tls ? https : http).request({
      host,
      port,
      path: `/v3/${path}`,
      method: "POST",
      headers: {
        "content-type": "application/json",
        // A member that is cut off from the others then refuses at once, and ends its watches.
        "grpc-metadata-hasleader": "true",
        ...(this.#token && { authorization: this.#token }),
      },
      agent: this.#agent,
      signal,
    });
    // Once there is a response, errors reach its reader too.
    request.on("error", () => {}).end(JSON.stringify(body));
    const [response] = await once(request, "response");
    return response;
  }
}

const SILENT = new DialError("unanswered", `no answer in ${formatSeconds(MEMBER_TIMEOUT_MS)}`);
const tokenAnswer = z.object({ token: z.string() });

/**
 * Tokens expire, and a change to etcd's users makes them stale. Over TLS, a call with no token is made in the name of the
 * gateway's own certificate, which is then denied permission.
 */
function needsNewToken(error: unknown): boolean {
  return (
    error instanceof EtcdRefusal &&
    /invalid auth token|auth store is old|user name is empty|permission denied/.test(error.message)
  );
}
