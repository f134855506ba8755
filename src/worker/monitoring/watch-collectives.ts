import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { CALL_SITE_KEY, watchdog } from "../../rendezvous/agent-channel/watchdog.js";
import { SAMPLE_INTERVAL_MS } from "../../rendezvous/monitoring/telemetry.js";
import { flightRecorderMemory, observeCalls, readTotals } from "../collectives/flight-recorder.js";

/** A stack costs tens of microseconds, so after a burst one is taken only this often. */
const CALL_SITE_INTERVAL_MS = 50;
const CALL_SITE_BURST = 64;
const CALL_SITE_FRAMES = 12;

let isWatching = false;

/** From now on the agent, if there is one, hears how this process's collectives are going. */
export function watchCollectives(): void {
  const channel = agentChannel();
  if (isWatching || !channel.connected) return;
  isWatching = true;
  const thread = watchdog();
  thread?.postMessage(flightRecorderMemory);
  let sampleAt = 0;
  let callSiteAt = thread ? Number.NEGATIVE_INFINITY : Number.POSITIVE_INFINITY;

  // Samples are taken as calls start, not by a timer, so that the time between two of them holds only whole calls.
  observeCalls((now) => {
    if (now >= sampleAt) {
      sampleAt = now + SAMPLE_INTERVAL_MS / 2;
      channel.send({ type: "totals", totals: { atMs: now, ...readTotals() } });
    }
    if (now >= callSiteAt) {
      callSiteAt = Math.max(callSiteAt, now - CALL_SITE_BURST * CALL_SITE_INTERVAL_MS) + CALL_SITE_INTERVAL_MS;
      keepCallSite();
    }
    return Math.min(sampleAt, callSiteAt);
  });
}

function keepCallSite(): void {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = CALL_SITE_FRAMES;
  (globalThis as Record<symbol, unknown>)[Symbol.for(CALL_SITE_KEY)] = new Error();
  Error.stackTraceLimit = stackTraceLimit;
}
