import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { parentPort, workerData } from "node:worker_threads";
import { questionFileOf, WATCHDOG_INTERVAL_MS, type WatchdogReport } from "../../rendezvous/agent-channel/watchdog.js";
import type { Call } from "../../rendezvous/monitoring/telemetry.js";
import { describeCall } from "../collectives/call.js";
import { type RecordedCall, readFlightRecord } from "../collectives/flight-recorder.js";
import { inspectMainThread } from "./inspect-main-thread.js";

const file: string = workerData;
let recorder: SharedArrayBuffer | undefined;
let answer: WatchdogReport["answer"];
let written = "";

parentPort!.on("message", (memory: SharedArrayBuffer) => {
  recorder = memory;
});
const timer = setTimeout(async () => {
  const question = readQuestion();
  if (question !== undefined && question !== answer?.question) {
    answer = { question, mainThread: await inspectMainThread() };
  }
  writeIfChanged();
  timer.refresh();
}, WATCHDOG_INTERVAL_MS);

function readQuestion(): number | undefined {
  if (!existsSync(questionFileOf(file))) return undefined; // Cheaper than an error, five times a second.
  try {
    return Number(readFileSync(questionFileOf(file), "utf8")) || undefined;
  } catch {
    return undefined;
  }
}

function toCall(call: RecordedCall, now: number): Call {
  const { operation, length, type, group, peer } = call;
  return {
    group: group === 0 ? "" : String(group),
    ...(peer === undefined ? { sequence: call.sequence } : { peer }),
    label:
      operation === "initProcessGroup"
        ? operation
        : describeCall({ operation, length, type, op: undefined, root: undefined }),
    ageMs: Math.max(now - call.startedAt, 0),
    isPending: call.state === "pending",
  };
}

function writeIfChanged(): void {
  const { calls = [], generation = 0 } = recorder ? readFlightRecord(recorder) : {};
  const lastActivityAt = Math.max(...calls.map(({ startedAt, finishedAt }) => finishedAt ?? startedAt));
  const version = `${lastActivityAt} ${answer?.question}`;
  if (version === written) return;
  const now = performance.timeOrigin + performance.now();
  const report: WatchdogReport = {
    writtenAt: Date.now(),
    generation,
    quietMs: calls.length > 0 ? Math.max(now - lastActivityAt, 0) : undefined,
    calls: calls.map((call) => toCall(call, now)),
    answer,
  };
  try {
    writeFileSync(`${file}.draft`, JSON.stringify(report));
    renameSync(`${file}.draft`, file);
    written = version;
  } catch {
    // The disk may have room next time. Meanwhile the agent still hears of collectives from the main thread.
  }
}
