import { expect, test } from "vitest";
import { describeWith } from "../support/peers.js";
import { Program, startTsrun, tsrunPath } from "../support/tsrun.js";
import { startHost, startNetwork } from "./support/hosts.js";
import { byRank, exitCodes, sumOnce } from "./support/jobs.js";

const master = { MASTER_ADDR: "192.0.2.1", MASTER_PORT: "23456" };
const twoByTwo = [0, 1, 2, 3].map((rank) => ({ rank, worldSize: 4, address: `192.0.2.${1 + (rank >> 1)}` }));

describeWith(["namespaces", "root"], "tsrun started once on each node", () => {
  test.each([
    ["Azure ML", (node) => ({ ...master, WORLD_SIZE: "2", NODE_RANK: node, RANK: node, LOCAL_RANK: "0" })],
    ["Kubeflow", (node) => ({ ...master, WORLD_SIZE: "4", RANK: node, PET_NNODES: "2", PET_NODE_RANK: node })],
  ])("reads the variables of %s", async (_system, variablesOf) => {
    const hosts = await startNetwork({ first: "", second: "" });
    const agents = hosts.map((host, node) =>
      startTsrun(["--nproc-per-node=2", sumOnce], { wrapper: host.enter(), env: variablesOf(`${node}`) }),
    );
    expect(await exitCodes(agents)).toEqual([0, 0]);
    expect(byRank(agents.flatMap(({ records }) => records))).toMatchObject(twoByTwo);
  });
});

describeWith(["openmpi", "namespaces", "root"], "mpirun tsrun", () => {
  test("needs no flags, and takes the job's key as its token", async () => {
    const host = await startHost("mpi", "127.0.0.1 mpi");
    const flags = "--allow-run-as-root --oversubscribe --bind-to none --mca oob_tcp_if_include lo -np 2".split(" ");
    const job = new Program([...host.enter(), "mpirun", ...flags, process.execPath, tsrunPath, sumOnce]);
    expect(await job.exited).toBe(0);
    expect(job.records).toMatchObject(Array(2).fill({ worldSize: 2, hasToken: true }));
  });
});

describeWith(["mpich", "namespaces", "root"], "MPICH's mpirun", () => {
  test.each([
    ["ranks", ["sh", "-c", '"$@"; exit', "sh", process.execPath, "--import=tsx", sumOnce]],
    ["agents", [process.execPath, tsrunPath, sumOnce]],
  ])("starts %s that form one job", async (_, command) => {
    const host = await startHost("mpi", "127.0.0.1 mpi");
    const job = new Program([...host.enter(), "mpirun.mpich", "-np", "2", ...command]);
    expect(await job.exited).toBe(0);
    expect(byRank(job.records)).toMatchObject([0, 1].map((rank) => ({ rank, worldSize: 2 })));
  });
});
