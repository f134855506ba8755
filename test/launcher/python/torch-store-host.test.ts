import { expect, test } from "vitest";
import { describeWith } from "../../support/peers.js";
import { freePort, runTsrun } from "../../support/tsrun.js";
import { fixture, withTorch } from "./support.js";

describeWith(["pytorch"], "PyTorch's store", () => {
  test("is at the launcher's address and at MASTER_PORT, is new after a restart, and outlives rank 0", async () => {
    const port = await freePort();
    const flags = ["--nnodes=2", "--master-addr=127.0.0.1", `--master-port=${port}`, "--max-restarts=1"];
    const run = (rank) =>
      runTsrun([...flags, `--node-rank=${rank}`, fixture("stores.py"), `localhost:${port}`], { env: withTorch });
    const [first, second] = await Promise.all([0, 1].map(run));
    const common = { sums: [3, 3, 3], stale: false, keysOfTsrun: [] };
    expect(first.records).toEqual([{ rank: 0, socket: "", ...common }]);
    expect(second.records).toEqual([{ rank: 1, socket: "hello", afterRank0: 7, ...common }]);
    expect([first.exitCode, second.exitCode]).toEqual([0, 0]);
    expect(first.stderr).not.toContain("warning");
  });
});
