import { within } from "../../common/deadline.js";
import { packageFile } from "../../package-file.js";
import { CALL_SITE_KEY } from "../../rendezvous/agent-channel/watchdog.js";
import type { MainThread } from "../../rendezvous/monitoring/telemetry.js";

const ANSWER_WITHIN_MS = 1000;
const FRAMES_SHOWN = 12;
const MAX_FRAME_LENGTH = 240;

// V8 interrupts running JavaScript to evaluate this, so the interrupted frames lie beneath it. Nothing is paused.
const EXPRESSION = `{
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 50;
  const { stack } = new Error();
  Error.stackTraceLimit = stackTraceLimit;
  [String(stack), String(globalThis[Symbol.for("${CALL_SITE_KEY}")]?.stack), process.getActiveResourcesInfo()];
}`;

type Findings = [stack: string, callSite: string, resources: string[]];

/** Call it from another thread. The inspector is reached within the process: no port is opened. */
export async function inspectMainThread(): Promise<MainThread> {
  const findings = await evaluate().catch(() => undefined);
  if (!findings) return { state: "blocked", stack: "", resources: "" };
  const [stack, callSite, resources] = findings;
  const interrupted = framesOf(stack).slice(1);
  if (interrupted.length > 0) return { state: "busy", stack: format(interrupted), resources: "" };
  const own = framesOf(callSite).filter((frame) => !frame.includes(packageFile("dist/")));
  return { state: "idle", stack: format(own), resources: [...new Set(resources)].slice(0, 8).join(", ") };
}

async function evaluate(): Promise<Findings | undefined> {
  const session = new (await import("node:inspector/promises")).Session();
  session.connectToMainThread();
  try {
    const asked = session.post("Runtime.evaluate", { expression: EXPRESSION, returnByValue: true });
    return (await within(asked, "the main thread", { timeoutMs: ANSWER_WITHIN_MS })).result.value;
  } finally {
    session.disconnect();
  }
}

function framesOf(stack: string): string[] {
  return stack.split("\n").filter((line) => /^\s+at /.test(line));
}

function format(frames: readonly string[]): string {
  const telling = frames.filter((frame) => !frame.includes("node:internal/"));
  return (telling.length > 0 ? telling : frames)
    .slice(0, FRAMES_SHOWN)
    .map((frame) => frame.trim().slice(0, MAX_FRAME_LENGTH))
    .join("\n");
}
