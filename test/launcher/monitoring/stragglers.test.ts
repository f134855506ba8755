import { expect, test } from "vitest";
import { startTsrun } from "../../support/tsrun.js";
import { fixture, viewerOf } from "./support.js";

test("a slow rank is named with its cost in the log, the status and the metrics, and an even job has none", async () => {
  // The even job has long steps, so that the few milliseconds by which a busy machine delays a rank do not count.
  const [uneven, even] = [[2], [0, 1, 2]].map((slow) =>
    startTsrun(["--nproc-per-node", 3, fixture("steps.js"), ...slow]),
  );
  const [, rank, percent] = await uneven.waitFor(
    /rank (\d) .* is a straggler: the others wait for it (\d+)% of the time/,
  );
  expect(rank).toBe("2");
  expect(Number(percent)).toBeGreaterThanOrEqual(20);
  const { get, jobWhere } = await viewerOf(uneven);
  const job = await jobWhere(({ stragglers }) => stragglers.length > 0, "a straggler");
  expect(job.stragglers).toMatchObject([{ rank: 2, lostSeconds: job.ranks[2].lostSeconds }]);
  expect(await get("/metrics")).toMatch(/^tsrun_rank_straggler_seconds_total\{.*rank="2".*\} (?!0$)/m);

  const steady = await (await viewerOf(even)).jobWhere(({ ranks }) => ranks[0]?.collectives > 25, "5 s of steps");
  expect(steady.ranks).toMatchObject(Array(3).fill({ lostSeconds: 0, waitingShare: expect.any(Number) }));
  expect(even.stderr).not.toContain("straggler");
});
