import { expect, test } from "vitest";
import { wouldDieOf } from "../../../src/launcher/processes/process-tree.js";

const [NONE, USR1, USR2, ALL] = ["0000000000000000", "0000000000000200", "0000000000000800", "fffffffe7ffbfeff"];

test.each([
  ["has no handler", NONE, NONE, NONE, true],
  ["handles only another signal", NONE, NONE, USR2, true],
  ["handles it", NONE, NONE, USR1, false],
  ["ignores it", NONE, USR1, NONE, false],
  ["blocks it, to collect it later", USR1, NONE, NONE, false],
  ["is in the middle of a fork", ALL, NONE, NONE, true],
  ["handles it, and is in the middle of a fork", ALL, NONE, USR1, false],
])("SIGUSR1 to a process that %s", (_, blocked, ignored, caught, dies) => {
  const status = `Name:\tsh\nSigPnd:\t${NONE}\nSigBlk:\t${blocked}\nSigIgn:\t${ignored}\nSigCgt:\t${caught}\n`;
  expect(wouldDieOf(status, "SIGUSR1")).toBe(dies);
});

test("without /proc the signal is sent", () => {
  expect(wouldDieOf("", "SIGUSR1")).toBe(false);
});
