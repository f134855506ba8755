import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { findPython, projectFile } from "../support.js";

export interface Contestant {
  name: string;
  color: string;
  isTcp: boolean;
  /** Batches of small calls that are run first and not counted. */
  warmUpBatches?: number;
  /** Starts that many ranks of a program that takes `OPERATION:BYTES:CALLS:BATCHES` arguments. */
  command(ranks: number): string[];
  env: Record<string, string>;
}

export const NAMES = {
  shm: "tsrun shared memory",
  tcp: "tsrun TCP",
  script: "tsrun without the addon",
  gloo: "Gloo",
  mpiShm: "Open MPI shared memory",
  mpiTcp: "Open MPI TCP",
};

function underTsrun(...program: string[]): Contestant["command"] {
  return (ranks) => [process.execPath, projectFile("dist/tsrun.js"), "--nproc-per-node", String(ranks), ...program];
}

function ours(): Contestant[] {
  const command = underTsrun(projectFile("bench/collectives/tsrun-rank.ts"));
  const env = { TSRUN_TRANSPORT: "tcp", TSRUN_ADDON: projectFile("native/build/absent") };
  const script = { name: NAMES.script, color: "#56b4e9", isTcp: true, command, env, warmUpBatches: 20 };
  if (!existsSync(projectFile("native/build/tsrun.node"))) {
    console.log("The addon is left out: it is not built (node native/build.js)\n");
    return [script];
  }
  return [
    {
      name: NAMES.shm,
      color: "#0059a8",
      isTcp: false,
      command,
      env: { TSRUN_TRANSPORT: "shm" },
      warmUpBatches: 400,
    },
    { name: NAMES.tcp, color: "#0059a8", isTcp: true, command, env: { TSRUN_TRANSPORT: "tcp" }, warmUpBatches: 100 },
    script,
  ];
}

function gloo(): Contestant[] {
  const python = findPython();
  if (!python) return [];
  const command = underTsrun(projectFile("bench/collectives/gloo_rank.py"));
  const env = { PYTHON_EXEC: python, GLOO_SOCKET_IFNAME: "lo" };
  return [{ name: NAMES.gloo, color: "#d55e00", isTcp: true, command, env }];
}

function openMpi(scratch: string): Contestant[] {
  const program = join(scratch, "mpi-rank");
  if (spawnSync("mpicc", ["-O2", "-o", program, projectFile("bench/collectives/mpi-rank.c")]).status !== 0) {
    console.log("Open MPI is left out: mpicc is missing or failed (see docs/benchmarks.md)\n");
    return [];
  }
  const mpirun = (settings: string) => (ranks: number) => [
    ...`mpirun --allow-run-as-root --oversubscribe -n ${ranks} --mca pml ob1 ${settings}`.split(" "),
    program,
  ];
  const overTcp = mpirun("--mca btl self,tcp --mca btl_tcp_if_include lo");
  return [
    {
      name: NAMES.mpiShm,
      color: "#009e73",
      isTcp: false,
      command: mpirun("--mca btl self,vader"),
      env: {},
      warmUpBatches: 400,
    },
    { name: NAMES.mpiTcp, color: "#009e73", isTcp: true, command: overTcp, env: {}, warmUpBatches: 100 },
  ];
}

export function findContestants(scratch: string): Contestant[] {
  return [...ours(), ...gloo(), ...openMpi(scratch)];
}
