import { mkdirSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { chooseCpus } from "../../../src/launcher/processes/numa.js";
import { findProgram } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { runTsrun } from "../../support/tsrun.js";
import { shell } from "../support.js";

/** 12 cores with two threads each, N and N + 12. A NUMA node has 3, of which 2 share a cache. A socket has 6. */
function machine(nodesOfGpus, allowed = "0-23", env = {}) {
  const root = scratchFolder();
  const write = (path, text) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), `${text}\n`);
  };
  write("proc/self/status", `Cpus_allowed_list:\t${allowed}`);
  for (let id = 0; id < 24; id++) {
    const [folder, core] = [`sys/devices/system/cpu/cpu${id}`, id % 12];
    const node = Math.floor(core / 3);
    write(`${folder}/topology/thread_siblings_list`, `${core},${core + 12}`);
    write(`${folder}/topology/physical_package_id`, Math.floor(core / 6));
    write(`${folder}/node${node}/cpulist`, "");
    write(`${folder}/cache/index0/shared_cpu_list`, core);
    write(`${folder}/cache/index3/shared_cpu_list`, `${node} ${core % 3 === 0}`);
  }
  for (const [minor, node] of nodesOfGpus.entries()) {
    write(`proc/driver/nvidia/gpus/0000:0${minor}:00.0/information`, `Device Minor: ${minor}`);
    write(`dev/nvidia${minor}`, "");
    write(`sys/bus/pci/devices/0000:0${minor}:00.0/numa_node`, node);
  }
  return { root, env };
}

const choose = (mode, workers, on, warn = expect.fail) => chooseCpus(mode, workers, on, warn).map(String);

test.each([
  ["node", ["3,4,5,15,16,17", "3,4,5,15,16,17", "6,7,8,18,19,20"]],
  ["socket", ["0,1,2,3,4,5,12,13,14,15,16,17", "0,1,2,3,4,5,12,13,14,15,16,17", "6,7,8,9,10,11,18,19,20,21,22,23"]],
  ["exclusive", ["3,4,15,16", "5,17", "6,7,8,18,19,20"]],
  ["core-complex", ["4,5,16,17", "3,15", "7,8,19,20"]],
])("%s gives each worker CPUs near its GPU", (mode, expected) => {
  expect(choose(mode, 3, machine([1, 1, 2]))).toEqual(expected);
});

test("only allowed CPUs and visible GPUs count, and without GPUs the workers are spread over the nodes", () => {
  expect(choose("node", 2, machine([-1, 3], "1-2,9", { CUDA_VISIBLE_DEVICES: "1,0" }))).toEqual(["9", "1,2"]);
  expect(choose("node", 2, machine([], "0-11"))).toEqual(["0,1,2", "6,7,8"]);
});

test("a binding that cannot be had gets a warning", () => {
  const warnings = [];
  const lists = choose("exclusive", 3, machine([0, 0, 3], "0,4"), (message) => warnings.push(message));
  expect(lists).toEqual(["0", "0", "0,4"]);
  expect(warnings).toEqual([
    expect.stringContaining("too few cores"),
    expect.stringContaining("no CPU of NUMA node 3"),
  ]);
});

test.runIf(findProgram("taskset") && availableParallelism() > 1)("workers really run on the chosen CPUs", async () => {
  const worker = shell("echo $RANK $(grep Cpus_allowed_list /proc/$$/status)");
  const run = await runTsrun(["--nproc-per-node=2", "--numa-binding=exclusive", ...worker]);
  const expand = (list) =>
    list.split(",").flatMap((range) => {
      const [first, last = first] = range.split("-").map(Number);
      return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
    });
  const actual = run.matches(/^(\d) \S+ (\S+)/).sort();
  const chosen = chooseCpus("exclusive", 2, { root: "/", env: process.env }, () => {});
  expect(actual.map(([, , list]) => expand(list))).toEqual(chosen);
});
