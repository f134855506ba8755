import { expect, test } from "vitest";
import { HangInquiry } from "../../../src/rendezvous/monitoring/hang-inquiry.js";

const rank = (rank, quietMs, telemetry = {}) => ({
  rank,
  localRank: rank,
  host: "h",
  pid: 1,
  quietMs,
  calls: [],
  ...telemetry,
});

test("when the only rank that prints finishes, the silent one gets the whole timeout", () => {
  const inquiry = new HangInquiry(2000);
  expect(inquiry.consider([rank(0, 10), rank(1, 9000)], ["node"], 9000)).toBeUndefined();
  for (const now of [9500, 11_400]) expect(inquiry.consider([rank(1, now)], ["node"], now)).toBeUndefined();

  const probe = inquiry.consider([rank(1, 11_500)], ["node"], 11_500);
  expect(inquiry.hear("node", probe, [rank(1, 11_600)], 11_600).ranks).toEqual([1]);
});

test.each([true, false])("a rank that finishes during a probe voids it (seen in the vitals first: %s)", (isSeen) => {
  const inquiry = new HangInquiry(2000);
  const silent = rank(1, 9000, { hasHeartbeat: true });
  const probe = inquiry.consider([rank(0, 10), silent], ["node"], 9000);
  expect(probe).toBeDefined();
  if (isSeen) inquiry.consider([silent], ["node"], 9400);
  expect(inquiry.hear("node", probe, [silent], 9500)).toBeUndefined();
});
