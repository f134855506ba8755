import { closeSync, fstatSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { loadAddon } from "../../../src/worker/addon.js";
import { describeWith } from "../../support/peers.js";
import { Program, tsrunPath, writeScript } from "../../support/tsrun.js";
import { exitCodes, startRanks, workerScript } from "../collectives/rank-processes.js";

const SUM = `
  const values = new Float32Array(300_000).fill(1);
  await group.allReduce(values);
  say({ sum: values.at(-1) });
  await group.close();`;
const NOTICE = "using TCP instead of shared memory";
const noticesOf = (ranks) => ranks.flatMap((rank) => rank.matches(NOTICE)).flat();
const segmentsOf = ({ pid }) => readFileSync(`/proc/${pid}/maps`, "utf8").match(/\/dev\/shm\/.*/g) ?? [];

test.each([
  ["is missing", () => "/nonexistent/tsrun.node", /the addon (is not built .*native.build.js|runs on Linux only)/],
  ["is damaged", () => writeScript("tsrun.node", "not a library"), /the addon (does not load|runs on Linux only)/],
])("when the addon %s, the job uses TCP and says so once", async (_, pathOf, reason) => {
  const ranks = await startRanks(3, () => ({ TSRUN_ADDON: pathOf() }), SUM);
  expect(await exitCodes(ranks)).toEqual([0, 0, 0]);
  expect(ranks.map(({ records }) => records[0].sum)).toEqual([3, 3, 3]);
  expect(noticesOf(ranks)).toEqual([expect.stringMatching(reason)]);
});

test("TSRUN_TRANSPORT=shm fails rather than fall back", async () => {
  const ranks = await startRanks(2, () => ({ TSRUN_ADDON: "/nonexistent/tsrun.node", TSRUN_TRANSPORT: "shm" }), SUM);
  expect(await exitCodes(ranks)).toEqual([1, 1]);
  for (const { stderr } of ranks) expect(stderr).toMatch(/TSRUN_TRANSPORT is shm, but on .* the addon/);
});

describeWith(["compiler"], "segments", () => {
  test("have no name, join only ranks of one node, and are not used under TSRUN_TRANSPORT=tcp", async () => {
    const envOf = (rank) => ({ GROUP_RANK: rank === 2 ? "1" : "0", TSRUN_TRANSPORT: rank === 3 ? "tcp" : "auto" });
    const ranks = await startRanks(4, envOf, 'console.log("ready"); await forever();');
    await Promise.all(ranks.map((rank) => rank.waitFor("ready")));
    expect(segmentsOf(ranks[0])).toEqual([expect.stringMatching(/#\d+ \(deleted\)$/)]);
    expect(ranks.slice(1).map(segmentsOf)).toEqual([segmentsOf(ranks[0]), [], []]);
    expect(noticesOf(ranks)).toEqual([]);
  });

  test("are private to the user", () => {
    const segment = loadAddon().addon.createSegment(4096);
    const { mode, nlink } = fstatSync(segment);
    closeSync(segment);
    expect({ mode: mode & 0o777, nlink }).toEqual({ mode: 0o600, nlink: 0 });
  });
});

describeWith(["compiler", "root", "namespaces"], "with too little shared memory", () => {
  function runWithSmallShm(size, env = {}) {
    const script = workerScript(`const group = await initProcessGroup();${SUM}`);
    const mount = `mount -t tmpfs -o size=${size} tmpfs /dev/shm && exec "$@"`;
    const job = [process.execPath, tsrunPath, "--nproc-per-node", 3, script];
    return new Program(["unshare", "--mount", "sh", "-c", mount, "sh", ...job], { env });
  }

  test.each(["4k", "1500k"])("(%s) the job uses TCP where it must, and says so once", async (size) => {
    const job = runWithSmallShm(size);
    expect(await job.exited).toBe(0);
    expect(job.matches('{"sum":3}')).toHaveLength(3);
    expect(noticesOf([job])).toEqual([expect.stringContaining("No space left on device")]);
  });

  test("TSRUN_TRANSPORT=shm fails", async () => {
    const job = runWithSmallShm("4k", { TSRUN_TRANSPORT: "shm" });
    expect(await job.exited).toBe(1);
    expect(job.output).toContain("TSRUN_TRANSPORT is shm, but /dev/shm cannot supply");
  });
});
