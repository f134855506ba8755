import { closeSync, openSync } from "node:fs";
import { devNull } from "node:os";
import { throwIfOutOfDescriptors } from "../../common/descriptors.js";

/** Two streams and the channel. */
export const DESCRIPTORS_PER_WORKER = 3;
/** What starting a process takes for a moment, with one socket to it. */
export const DESCRIPTORS_TO_START = 4;

/** Call it before execa, which meets a lack of descriptors with an error that nobody can catch. */
export function requireDescriptors(count: number, who = "the agent"): void {
  const opened: number[] = [];
  try {
    while (opened.length < count) opened.push(openSync(devNull, "r"));
  } catch (error) {
    throwIfOutOfDescriptors(error, who);
  } finally {
    for (const fd of opened) closeSync(fd);
  }
}
