import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readSlurmStep, withHostSuffix } from "../../src/cluster/slurm.js";
import { expandHostList } from "../../src/cluster/slurm-host-list.js";
import { srunTask } from "../deploy/support/srun-task.js";

describe("host lists", () => {
  test.each([
    ["n[08-10,12],gpu[1-2]-ib", "n08 n09 n10 n12 gpu1-ib gpu2-ib"],
    ["login", "login"],
    ["n[9-11]", "n9 n10 n11"],
    ["n[098-100]", "n098 n099 n100"],
    ["r[1-2]n[1,3].site", "r1n1.site r1n3.site r2n1.site r2n3.site"],
    ["b,a n[3,1]", "b a n3 n1"],
  ])("%s", (list, hosts) => {
    expect(expandHostList(list)).toEqual(hosts.split(" "));
  });

  test.each([
    ["n[1-2", 'unexpected "["'],
    ["n[3-1]", "rising range"],
    ["n[]", "not a number"],
    ["n[a-c]", "not a number"],
    ["n1;reboot", 'unexpected ";"'],
    [",", "names no host"],
    ["n[1-999999999999]", "more than 1000000 hosts"],
    ["n[1-9999]m[1-9999]", "more than 1000000 hosts"],
  ])("%s is refused", (list, cause) => {
    expect(() => expandHostList(list)).toThrow(cause);
  });

  test("any text gives plain names or an error that quotes it", () => {
    const text = fc.string({ unit: fc.constantFrom(..."n01[],- ."), maxLength: 12 });
    const property = fc.property(text, (list) => {
      let hosts: string[];
      try {
        hosts = expandHostList(list);
      } catch (error) {
        return error.message.includes(JSON.stringify(list));
      }
      return hosts.every((host) => /^[\w.-]+$/.test(host));
    });
    fc.assert(property, { seed: 7, numRuns: 2000 });
  });
});

describe("the step", () => {
  test("gives a task its place when nodes differ in size", () => {
    const task = srunTask({ nodes: "n[1-4]", tasksPerNode: "2(x2),3,1", tasks: 8, node: 2, rank: 6, localRank: 2 });
    expect(readSlurmStep(task)).toMatchObject({
      id: "slurm-4211.0",
      nodes: ["n1", "n2", "n3", "n4"],
      nodeRank: 2,
      rank: 6,
      worldSize: 8,
      localRank: 2,
      localWorldSize: 3,
    });
  });

  test("has a port that neighbouring jobs and steps do not share", () => {
    const ports = Array.from({ length: 1600 }, (_, index) => {
      const ids = { SLURM_JOB_ID: `${9_000_000 + (index % 16)}`, SLURM_STEP_ID: `${Math.floor(index / 16)}` };
      return readSlurmStep({ ...srunTask(), ...ids }).port;
    });
    expect(new Set(ports).size).toBe(ports.length);
    expect(Math.min(...ports)).toBeGreaterThanOrEqual(12_000);
    expect(Math.max(...ports)).toBeLessThan(20_000);
  });

  test("takes a port that Slurm reserved for it", () => {
    expect(readSlurmStep({ ...srunTask(), SLURM_STEP_RESV_PORTS: "12004-12006" }).port).toBe(12004);
  });

  test("is absent in a batch script and in an interactive shell", () => {
    expect(readSlurmStep({ SLURM_JOB_ID: "7", SLURM_PROCID: "0", SLURM_JOB_NODELIST: "n[1-2]" })).toBeUndefined();
    expect(readSlurmStep({ ...srunTask(), SLURM_STEP_ID: "4294967290" })).toBeUndefined();
    const onTerminal = { ...srunTask(), SLURM_PTY_PORT: "40000", SLURM_TASK_PID: "50" };
    expect(readSlurmStep(onTerminal, 51)).toBeUndefined();
    expect(readSlurmStep(onTerminal, 50)).toBeDefined();
  });

  test("names a variable that does not fit", () => {
    expect(() => readSlurmStep({ ...srunTask(), SLURM_NODEID: "2" })).toThrow('SLURM_NODEID is "2"');
    expect(() => readSlurmStep({ ...srunTask(), SLURM_JOB_ID: undefined })).toThrow("SLURM_JOB_ID is not set");
  });
});

test.each([
  ["n1", "-ib", "n1-ib"],
  ["n1.site.org", "-ib", "n1-ib.site.org"],
  ["n1.site.org", ".ib.site.org", "n1.ib.site.org"],
  ["n1", ".ib", "n1.ib"],
  ["n1.site.org", "", "n1.site.org"],
])("%s with the suffix %j is %s", (name, suffix, expected) => {
  expect(withHostSuffix(name, suffix)).toBe(expected);
});
