import { codeOf, messageOf } from "../../common/errors.js";
import type { Failure } from "../../rendezvous/protocol.js";
import type { RecordedError } from "../logs/error-file.js";
import { describeCrash, hintsFor, TIMED_OUT } from "../python/exit-messages.js";
import type { Exit } from "./worker-process.js";

const MESSAGE_LINES = 20;
const MESSAGE_LENGTH = 4000;

/** How a rank fails when it is another that has died: in our collectives, Gloo, NCCL and PyTorch's store. */
const PEER_FAULT =
  /\bPeerError\b|gloo.*(Connection (closed|reset) by peer|Broken pipe)|ncclRemoteError|DistNetworkError: .*(closed|reset by peer)/;
/** Python's own words for a script or `-m` module that does not exist. */
const MISSING_SCRIPT = /^\S*python[\d.]*: (No module named|can't open file|can't find|Error while finding module).*$/;

export type Verdict = Pick<Failure, "exitCode" | "signal" | "message" | "time" | "secondary" | "fatal">;

/** Whether a worker's exit was a failure, and of what kind. Doing as the agent asked is none. */
export function judgeExit(
  exit: Exit,
  recorded: RecordedError | undefined,
  stderrTail: string,
  { interpreter }: { interpreter?: string | undefined } = {},
): Verdict | undefined {
  const { exitCode, signal, startError, stoppedAt, announced } = exit;
  if (startError !== undefined) {
    const fatal = !["EAGAIN", "ENOMEM", "EMFILE", "ENFILE"].includes(codeOf(startError) ?? "");
    const hint = codeOf(startError) === "ENOENT" ? " (the program, or the interpreter on its #! line, is missing)" : "";
    return { message: `cannot start the worker: ${messageOf(startError)}${hint}`, time: exit.time, fatal };
  }
  if (exitCode === 0) return undefined;

  const time = Math.min(recorded?.time ?? exit.time, announced?.time ?? exit.time, exit.time);
  const isAfterStop = stoppedAt !== undefined && time >= stoppedAt;
  const obeyed = exit.byAgent || (exitCode !== undefined && exitCode > 128);
  if (isAfterStop && obeyed) return undefined;

  const crash = signal === undefined ? undefined : describeCrash(stderrTail, blamesPeer);
  const message = recorded ? describeRecorded(recorded) : lastLines(crash ?? stderrTail);
  const couldBeVictim = signal === undefined || signal === "SIGABRT" || exit.byAgent;
  return {
    // It had already failed when the agent's signal ended it, and would have exited as it said, or as an uncaught error does.
    ...(exit.byAgent ? { exitCode: announced?.exitCode ?? 1 } : { exitCode, signal }),
    message: [message, ...hintsFor(message, interpreter)].join("\n"),
    time,
    secondary: couldBeVictim && (isAfterStop || blamesPeer(message)),
    fatal: MISSING_SCRIPT.test(message),
  };
}

const blamesPeer = (text: string): boolean => PEER_FAULT.test(text) || TIMED_OUT.test(text);

/** Python puts the error after its traceback, and Node before its stack. Either way the error itself is kept. */
function describeRecorded({ message, stack }: RecordedError): string {
  const [headline] = message.split("\n");
  if (stack.startsWith("Traceback") && lastLines(stack).includes(headline!)) return lastLines(stack);
  const text = stack.includes(headline!) && !stack.startsWith("Traceback") ? stack : `${message}\n${stack}`;
  const lines = text
    .trimEnd()
    .split("\n")
    .filter((line) => !/^\s+at .*node:internal.*[^{]$/.test(line));
  return lines.slice(0, MESSAGE_LINES).join("\n").slice(0, MESSAGE_LENGTH);
}

function lastLines(text: string): string {
  return text.trimEnd().split("\n").slice(-MESSAGE_LINES).join("\n").slice(-MESSAGE_LENGTH);
}
