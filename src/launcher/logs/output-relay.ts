import { join } from "node:path";
import type { AgentLog } from "./agent-log.js";
import type { ConsoleSink, StreamName } from "./console-sink.js";
import { type ByteString, LineSplitter, Tail, toByteString } from "./line-splitter.js";
import { LogFile, logDisk } from "./log-file.js";
import type { WorkerFiles } from "./log-folder.js";
import type { Route } from "./routing.js";

/** On a terminal, an unfinished line that has stood this long is shown, since it may be a prompt. */
export const PROMPT_DELAY_MS = 100;

export interface Obstacle {
  onceDrained(resume: () => void): void;
}

/** Takes one stream of one worker. */
export interface Relay {
  /** How the stream ended. */
  readonly tail: string;
  /** What is behind, if anything, so that the worker should wait. */
  readonly obstacle: Obstacle | undefined;
  /** The chunk is not kept, so its memory can be used again. */
  write(chunk: Buffer): void;
  close(): void;
}

/** Carries a stream to its file, and line by line to the console. */
export class OutputRelay implements Relay {
  readonly #splitter = new LineSplitter();
  readonly #file: LogFile | undefined;
  readonly #filtered: LogFile | undefined;
  readonly #patterns: ByteString[];
  #prefix: ByteString = "";
  readonly #tail = new Tail();
  #promptTimer: NodeJS.Timeout | undefined;

  constructor(
    stream: StreamName,
    private readonly route: Route,
    { folder, attemptFolder }: WorkerFiles,
    private readonly sink: ConsoleSink,
    log: AgentLog,
  ) {
    this.#patterns = route.copyMatching.map(toByteString);
    if (folder && route.toFile) this.#file = new LogFile(join(folder, `${stream}.log`), log);
    if (attemptFolder && route.toConsole && this.#patterns.length > 0) {
      this.#filtered = new LogFile(join(attemptFolder, `filtered_${stream}.log`), log);
    }
  }

  set prefix(text: string) {
    this.#prefix = toByteString(text);
  }

  get tail(): string {
    return this.#tail.text(this.#splitter.unfinished);
  }

  get obstacle(): Obstacle | undefined {
    if ((this.#file || this.#filtered) && logDisk.isFull) return logDisk;
    return this.route.toConsole && this.sink.isFull ? this.sink : undefined;
  }

  write(chunk: Buffer): void {
    this.#file?.write(chunk);
    const { lines, frame } = this.#splitter.push(chunk.toString("latin1"));
    this.#pass(lines);
    if (!this.route.toConsole) return;
    clearTimeout(this.#promptTimer);
    if (frame !== undefined) this.#showUnfinished();
    else if (this.sink.isTerminal) this.#promptTimer = setTimeout(() => this.#showUnfinished(), PROMPT_DELAY_MS);
  }

  close(): void {
    clearTimeout(this.#promptTimer);
    this.#pass(this.#splitter.end());
    this.#file?.close();
    this.#filtered?.close();
  }

  #showUnfinished(): void {
    const { unfinished } = this.#splitter;
    if (unfinished !== "") this.sink.write(this, this.#prefix + unfinished);
  }

  #pass(lines: ByteString): void {
    if (lines === "") return;
    this.#tail.add(lines);
    if (!this.route.toConsole) return;
    const prefix = this.#prefix;
    this.sink.write(this, prefix === "" ? lines : `${prefix}${lines.slice(0, -1).split("\n").join(`\n${prefix}`)}\n`);
    if (!this.#filtered) return;
    const matching = lines.split("\n").filter((line) => this.#patterns.some((pattern) => line.includes(pattern)));
    this.#filtered.write(matching.map((line) => `${prefix}${line}\n`).join(""));
  }
}
