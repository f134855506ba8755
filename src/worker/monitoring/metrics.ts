import { checkNoMoreArguments } from "../../common/arguments.js";
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { encodeMetric, METRIC_LIMITS, SAMPLE_INTERVAL_MS } from "../../rendezvous/monitoring/telemetry.js";

const FLUSH_INTERVAL_MS = SAMPLE_INTERVAL_MS / 2;

const names = new Set<string>();
const unsent = new Map<string, number>();
let flushAt = 0;
let timer: NodeJS.Timeout | undefined;
let hasWarned = false;

/**
 * Reports this rank's latest numbers, such as `{ loss, samplesPerSecond }`, to `tsrunctl status`, Prometheus and the
 * status page. It is cheap enough for every step, and does nothing outside tsrun. For the whole job, names that end in
 * `PerSecond` or `_per_second` are summed over ranks, and others are averaged.
 */
export function reportMetrics(metrics: Readonly<Record<string, number>>, ...extra: never[]): void {
  checkNoMoreArguments("reportMetrics(metrics)", extra);
  if (typeof metrics !== "object" || metrics === null) {
    throw new TypeError("reportMetrics takes an object of numbers, such as { loss: 0.25 }");
  }
  for (const name of Object.keys(metrics)) {
    const value = metrics[name];
    if (typeof value !== "number") {
      throw new TypeError(`reportMetrics: ${JSON.stringify(name)} must be a number, but its type is ${typeof value}`);
    }
    if (names.has(name) || admit(name)) unsent.set(name, value);
  }
  if (flushAt === 0) process.once("exit", flush);
  // A training loop may never let a timer run, and the last report of all needs one.
  if (performance.now() >= flushAt) flush();
  else timer ??= setTimeout(flush, FLUSH_INTERVAL_MS).unref();
}

/** One name too many, hours into a job, is no reason to end it. */
function admit(name: string): boolean {
  const { names: most, nameLength } = METRIC_LIMITS;
  if (names.size < most && name.length > 0 && name.length <= nameLength) return !!names.add(name);
  if (!hasWarned) {
    const limits = `a job may have ${most} names, of 1 to ${nameLength} characters`;
    console.warn(`tsrun: dropping the metric ${JSON.stringify(name.slice(0, 2 * nameLength))}: ${limits}`);
  }
  hasWarned = true;
  return false;
}

function flush(): void {
  clearTimeout(timer);
  timer = undefined;
  flushAt = performance.now() + FLUSH_INTERVAL_MS;
  if (unsent.size === 0) return;
  agentChannel().send({ type: "metrics", metrics: [...unsent].map(([name, value]) => [name, encodeMetric(value)]) });
  unsent.clear();
}
