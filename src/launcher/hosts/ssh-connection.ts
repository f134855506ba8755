import type { Readable } from "node:stream";
import { execa, type ResultPromise } from "execa";
import { deferred, within } from "../../common/deadline.js";
import type { Endpoint } from "../../common/endpoint.js";
import { validateJson } from "../../common/validate.js";
import { packageVersion } from "../../package-file.js";
import type { ConsoleSink, Consoles } from "../logs/console-sink.js";
import { type ByteString, fromByteString, LineSplitter } from "../logs/line-splitter.js";
import { exitStatusOf } from "../processes/exit-status.js";
import { HEARTBEAT_MS, MARKER, type Order, report } from "./protocol.js";

/** ssh's exit code when it could not connect, or the connection broke. */
export const CONNECTION_LOST = 255;

const CONNECT_SECONDS = 8;
/** A login shell and Node both have to start, perhaps from a slow shared file system. */
const PREPARE_TIMEOUT_MS = 30_000;
const MAX_KEPT_CHARACTERS = 1000;

// With no terminal of its own ssh could not ask for a password anyway, and many hosts would all ask at once.
const SSH_OPTIONS = [
  "BatchMode=yes",
  `ConnectTimeout=${CONNECT_SECONDS}`,
  "ServerAliveInterval=5",
  "ServerAliveCountMax=3",
];

export interface Relay {
  consoles: Consoles;
  /** Returns false unless the line is from the agent's own log. */
  takeLogLine(host: string, line: string): boolean;
}

/** The ssh process for one host, and the supervisor at its other end. */
export class SshConnection {
  /** Resolves to the agent's exit code, or to CONNECTION_LOST. */
  readonly exited: Promise<number>;
  readonly #ssh: ResultPromise<{ stdio: ["pipe", "pipe", "pipe"]; buffer: false; reject: false }>;
  readonly #ready = deferred<Endpoint>();
  readonly #preparation: Order;
  #heartbeat: NodeJS.Timeout | undefined;
  #isStarted = false;
  /** What ssh or the host's shell printed before the start, which may be why there is none. */
  #complaints = "";

  constructor(
    readonly host: string,
    script: string,
    preparation: Order,
    relay: Relay,
  ) {
    this.#preparation = preparation;
    const args = ["-T", ...SSH_OPTIONS.flatMap((option) => ["-o", option]), "--", host, "exec sh"];
    // In a process group of its own, so that Ctrl-C leaves the connection open for the workers' last words.
    this.#ssh = execa("ssh", args, { stdio: ["pipe", "pipe", "pipe"], buffer: false, reject: false, detached: true });
    this.#ssh.stdin.on("error", () => {}).write(script);
    this.#read(this.#ssh.stdout, relay.consoles.stdout, (line) => this.#takeReport(line));
    this.#read(this.#ssh.stderr, relay.consoles.stderr, (line) => {
      if (this.#isStarted) return relay.takeLogLine(host, line);
      this.#complaints = `${this.#complaints} ${line.trim()}`.slice(-MAX_KEPT_CHARACTERS);
      return true;
    });
    const status = this.#ssh.pid === undefined ? undefined : exitStatusOf(this.#ssh);
    this.exited = Promise.all([this.#ssh, status]).then(([{ code }, ending]) => {
      const exitCode = ending?.exitCode ?? CONNECTION_LOST;
      clearInterval(this.#heartbeat);
      const cause =
        code === "ENOENT" ? "ssh is not on this machine's PATH" : this.#complaints.trim() || `exit code ${exitCode}`;
      this.#ready.reject(
        new Error(`${exitCode === CONNECTION_LOST ? "cannot be reached" : "could not start tsrun"}: ${cause}`),
      );
      return exitCode;
    });
  }

  /** Resolves once the host has all that it needs, to where it could serve the rendezvous. */
  prepared(signal: AbortSignal): Promise<Endpoint> {
    return within(this.#ready.promise, "tsrun to start there", { timeoutMs: PREPARE_TIMEOUT_MS, signal });
  }

  start(flags: string[]): void {
    this.#isStarted = true;
    this.#send({ type: "start", flags });
  }

  signal(signal: NodeJS.Signals): void {
    this.#send({ type: "signal", signal });
  }

  /** The supervisor then stops its agent by itself. */
  disconnect(): void {
    this.#ssh.kill("SIGKILL");
    for (const stream of [this.#ssh.stdin, this.#ssh.stdout, this.#ssh.stderr]) stream.destroy();
  }

  #send(message: Order): void {
    if (this.#ssh.stdin.writable) this.#ssh.stdin.write(`${JSON.stringify(message)}\n`);
  }

  #takeReport(line: string): boolean {
    if (this.#isStarted) return false;
    if (!line.includes(MARKER)) return true;
    try {
      const message = validateJson(report, line.slice(line.indexOf(MARKER) + MARKER.length), "answer");
      if (message.type === "problem") throw new Error(message.text);
      if (message.type === "ready") this.#ready.resolve({ host: message.address, port: message.port });
      else this.#greet(message.version);
    } catch (error) {
      this.#ready.reject(error);
    }
    return true;
  }

  #greet(version: string): void {
    if (version !== packageVersion()) throw new Error(`it has tsrun ${version}, but this is ${packageVersion()}`);
    this.#send(this.#preparation);
    this.#heartbeat = setInterval(() => this.#send({ type: "heartbeat" }), HEARTBEAT_MS);
  }

  /** Passes whole lines to the console, but for those that `takes` keeps. */
  #read(stream: Readable, sink: ConsoleSink, takes: (line: string) => boolean): void {
    const splitter = new LineSplitter();
    const pass = (lines: ByteString): void => {
      const shown = lines
        .split("\n")
        .slice(0, -1)
        .filter((line) => !takes(fromByteString(line)));
      if (shown.length > 0) sink.write(stream, `${shown.join("\n")}\n`);
    };
    stream.on("end", () => pass(splitter.end()));
    stream.on("data", (chunk: Buffer) => {
      const { lines, frame } = splitter.push(chunk.toString("latin1"));
      pass(lines);
      if (frame !== undefined && this.#isStarted) sink.write(stream, frame);
      if (!sink.isFull) return;
      stream.pause();
      sink.onceDrained(() => stream.resume());
    });
  }
}
