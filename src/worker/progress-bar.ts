import { isatty } from "node:tty";
import { localPlace } from "../cluster/local-place.js";
import { checkNoMoreArguments, checkOptionNames, wholeNumber } from "../common/arguments.js";

export interface ProgressBarOptions {
  /** How many units of work there are. */
  total: number;
  /** How many were done before, as when training resumes. They do not count towards the rate. */
  initial?: number;
  label?: string;
  /** Default: `steps`. */
  unit?: string;
  /** Default: only on rank 0, and only if the job's output goes to a terminal. */
  enabled?: boolean;
}

/** @internal What one line shows. */
export interface Progress {
  label: string;
  done: number;
  total: number;
  unit: string;
  /** Units a second, or undefined before the first is done. */
  rate: number | undefined;
  values: Readonly<Record<string, number | string>>;
}

const REDRAW_MS = 100;
/** The rate is measured over about this long, so that a slow first step is soon forgotten. */
const RATE_WINDOW_MS = 10_000;
const [MIN_BAR_WIDTH, MAX_BAR_WIDTH] = [5, 30];
const CLEAR_LINE = "\r\x1b[K";

function formatTime(seconds: number): string {
  const whole = Math.ceil(seconds);
  const [hours, minutes, rest] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60, whole % 60];
  const twoDigits = (count: number): string => String(count).padStart(2, "0");
  return `${hours > 0 ? `${hours}:${twoDigits(minutes)}` : minutes}:${twoDigits(rest)}`;
}

function formatNumber(value: number): string {
  return String(Math.abs(value) >= 1000 ? Math.round(value) : Number(value.toPrecision(3)));
}

/** @internal */
export function formatProgress({ label, done, total, unit, rate, values }: Progress, columns: number): string {
  const share = total === 0 ? 1 : Math.min(1, done / total);
  const head = `${label && `${label} `}${String(Math.floor(100 * share)).padStart(3)}% `;
  const pace = rate ? [`${formatNumber(rate)} ${unit}/s`, `${formatTime(Math.max(0, total - done) / rate)} left`] : [];
  const named = Object.entries(values).map(
    ([name, value]) => `${name} ${typeof value === "number" ? formatNumber(value) : value}`,
  );
  const tail = ` ${[`${done}/${total}`, ...pace, ...named].join(", ")}`;
  const width = Math.max(MIN_BAR_WIDTH, Math.min(MAX_BAR_WIDTH, columns - 1 - head.length - tail.length));
  const bar = "█".repeat(Math.round(share * width)).padEnd(width, "░");
  // A line that wraps or breaks could not be drawn over.
  return `${head}${bar}${tail}`.replace(/\p{Cc}/gu, " ").slice(0, columns - 1);
}

/** The agent relays its workers' output through pipes, and so tells them the width of its own terminal. */
function terminalColumns(): number | undefined {
  if (process.env.TERM === "dumb") return undefined;
  return isatty(2) ? process.stderr.columns || 80 : Number(process.env.TSRUN_TERMINAL_COLUMNS) || undefined;
}

/** A line on standard error with the share of the work that is done, the rate and the time left. */
export class ProgressBar {
  readonly #progress: Progress;
  /** The rate is measured from the older of these two moments. */
  #marks: [older: { at: number; done: number }, newer: { at: number; done: number }];
  #drawnAt = Number.NEGATIVE_INFINITY;
  #isShown: boolean;

  constructor(options: ProgressBarOptions, ...extra: never[]) {
    checkNoMoreArguments("new ProgressBar(options)", extra);
    checkOptionNames("ProgressBar", options, ["total", "initial", "label", "unit", "enabled"]);
    const { label = "", unit = "steps", enabled } = options;
    const done = wholeNumber("initial", options.initial ?? 0, 0);
    this.#progress = { label, done, total: wholeNumber("total", options.total, 0), unit, rate: undefined, values: {} };
    const start = { at: performance.now(), done };
    this.#marks = [start, start];
    this.#isShown = enabled ?? (localPlace(process.env).rank === 0 && terminalColumns() !== undefined);
    this.#draw();
  }

  /** Counts `count` more units as done. `values`, such as `{ loss }`, are shown after the bar. */
  update(count = 1, values?: Readonly<Record<string, number | string>>, ...extra: never[]): void {
    checkNoMoreArguments("update(count, values)", extra);
    this.#progress.done += wholeNumber("update's count", count, 0);
    if (values) this.#progress.values = values;
    if (performance.now() - this.#drawnAt >= REDRAW_MS) this.#draw();
  }

  /** Prints a line on standard output, above the bar. */
  log(line: string): void {
    if (this.#isShown) process.stderr.write(CLEAR_LINE);
    console.log(line);
    this.#draw();
  }

  /** Leaves the bar as it stands, and moves to the next line. */
  close(): void {
    this.#draw();
    if (this.#isShown) process.stderr.write("\n");
    this.#isShown = false;
  }

  #draw(): void {
    if (!this.#isShown) return;
    const now = { at: performance.now(), done: this.#progress.done };
    if (now.at - this.#marks[1].at > RATE_WINDOW_MS && now.done > this.#marks[1].done) {
      this.#marks = [this.#marks[1], now];
    }
    const [from] = this.#marks;
    if (now.done > from.done) this.#progress.rate = (1000 * (now.done - from.done)) / (now.at - from.at);
    this.#drawnAt = now.at;
    process.stderr.write(CLEAR_LINE + formatProgress(this.#progress, terminalColumns() ?? 80));
  }
}
