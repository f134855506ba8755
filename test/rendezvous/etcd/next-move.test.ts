import { expect, test } from "vitest";
import { nextMove } from "../../../src/rendezvous/etcd/next-move.js";

const leader = { term: "t", address: "192.0.2.1", port: 1, host: "n1", pid: 1 };
const record = { runId: "run", generation: 3, restarts: 1 };
const ended = { ...record, outcome: { status: "succeeded" } };
const vacated = { ...record, vacated: true };
const newcomer = { progress: undefined, isLeaving: false, leaderlessMs: 0, sinceResumedMs: Number.POSITIVE_INFINITY };
const survivor = { ...newcomer, progress: record };
const afresh = { kind: "campaign", record: undefined };

test.each([
  ["the first agent begins a run", {}, newcomer, afresh],
  ["a newcomer follows the leader", { leader, record }, newcomer, { kind: "follow", leader }],
  ["a survivor carries the run on", { record }, survivor, { kind: "campaign", record }],
  ["a newcomer lets survivors go first", { record }, newcomer, { kind: "wait" }],
  ["but not for ever", { record }, { ...newcomer, leaderlessMs: 2000 }, { kind: "campaign", record }],
  ["a node that is leaving does not stand", { record }, { ...survivor, isLeaving: true }, { kind: "wait" }],
  ["a node that missed the end hears it", { leader, record: ended }, survivor, { kind: "hearOutcome" }],
  ["a newcomer waits for an ended job's host to go", { leader, record: ended }, newcomer, { kind: "wait" }],
  ["and then reuses the id", { record: ended }, newcomer, afresh],
  ["as it does once every node has left", { record: vacated }, newcomer, afresh],
  ["unless one was only out of touch", { record: vacated }, survivor, { kind: "campaign", record: vacated }],
  ["a survivor never joins another run", { leader, record: { ...record, runId: "new" } }, survivor, { kind: "giveUp" }],
  ["a node that was suspended finds its run", { unfinished: record }, survivor, { kind: "campaign", record }],
  ["but lets the old host go first", { unfinished: record }, { ...survivor, sinceResumedMs: 0 }, { kind: "wait" }],
  ["a newcomer takes nothing from a run that was killed long ago", { unfinished: record }, newcomer, afresh],
  ["a suspended node never joins another run", { unfinished: { runId: "new" } }, survivor, { kind: "giveUp" }],
  ["nor revives a forgotten one", {}, survivor, { kind: "giveUp" }],
])("%s", (_name, snapshot, standing, move) => {
  expect(nextMove(snapshot, standing)).toMatchObject(move);
});
