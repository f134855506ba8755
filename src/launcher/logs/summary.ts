import { countOf } from "../../common/wording.js";
import { describeFailure } from "../../rendezvous/failures.js";
import type { Failure, Outcome } from "../../rendezvous/protocol.js";

const OTHERS_LISTED = 8;

const indent = (text: string): string[] => (text === "" ? [] : text.split("\n").map((line) => `    ${line}`));

/** Why a job did not succeed: the root cause in full, then a line for each rank that fell after it. */
export function summarize({ status, reason, failures, restarts }: Outcome): string {
  const [first, ...others] = failures;
  const after = restarts === 0 ? "" : ` after ${countOf(restarts, "restart")}`;
  const lines = [status === "cancelled" ? `job cancelled: ${reason}` : `job failed${after}: ${reason}`];
  if (first !== undefined) lines.push(...explain(first, reason));
  if (others.length > 0) {
    lines.push(
      "  later failures:",
      ...others.slice(0, OTHERS_LISTED).flatMap((other) => indent(describeFailure(other))),
    );
    if (others.length > OTHERS_LISTED) lines.push(`    and ${others.length - OTHERS_LISTED} more`);
  }
  return lines.join("\n");
}

function explain(failure: Failure, reason: string): string[] {
  const headline = describeFailure(failure);
  const lines = reason.includes(headline) ? [] : [`  first failure: ${headline}`];
  if (failure.kind !== "node") lines.push(...indent(failure.message));
  if (failure.signal === "SIGKILL") {
    lines.push("  SIGKILL often means that the host ran out of memory: see dmesg there");
  }
  if (failure.errorFile) lines.push(`  error file on ${failure.host}: ${failure.errorFile}`);
  return lines;
}
