import { cpSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { packageFile } from "../../src/package-file.js";
import { describeWith } from "../support/peers.js";
import { samplesIn, typeSample, userFolder } from "../support/samples.js";
import { scratchFolder } from "../support/scratch.js";
import { isAlive, writeScript } from "../support/tsrun.js";
import { until } from "../support/until.js";
import { byRank, countElastically, endlessJob, sumOnce, training } from "./support/jobs.js";
import { openSlurm } from "./support/slurm.js";

const wrapper = packageFile("deploy/slurm/tsrun-srun");
const column = (records, name) => byRank(records).map((record) => record[name]);

describeWith(["slurm", "namespaces", "root"], "a real Slurm of two nodes", () => {
  let slurm: Awaited<ReturnType<typeof openSlurm>>;
  beforeAll(async () => {
    slurm = await openSlurm();
  });
  afterAll(() => slurm?.close());

  async function run(command, env = {}) {
    const program = slurm.start(command, env);
    return Object.assign(program, { exitCode: await program.exited });
  }

  describe("srun tsrun", () => {
    test("needs no flags, even for two jobs at once on nodes that are not in DNS", async () => {
      const job = endlessJob();
      const steps = [0, 1].map(() => slurm.start(["srun", "-N2", "tsrun", ...job.command]));
      const [first, second] = await Promise.all(steps.map((step) => training([step], 2)));
      for (const ranks of [first, second]) expect(column(ranks, "node")).toEqual(["n1", "n2"]);
      expect(first[0].id).toMatch(/^slurm-\d+\.0$/);
      expect(first[0].store).not.toBe(second[0].store);
      job.finish();
      expect(await Promise.all(steps.map(({ exited }) => exited))).toEqual([0, 0]);
    });

    test("takes explicit flags over Slurm's, and a host suffix", async () => {
      const flags = ["--rdzv-id=mine", "--master-port=7000", "--host-suffix", "-ib"];
      const { exitCode, records } = await run(["srun", "-N2", "tsrun", ...flags, sumOnce]);
      expect(exitCode).toBe(0);
      expect(records).toMatchObject(Array(2).fill({ id: "mine", store: "n1-ib:7000" }));

      const unknown = await run(["srun", "-N2", "tsrun", sumOnce], { TSRUN_HOST_SUFFIX: "-opa" });
      expect(unknown).toMatchObject({
        exitCode: 2,
        stderr: expect.stringContaining("cannot find the address of n1-opa"),
      });
    });

    test("forms one job of a heterogeneous one, whose first node by name is not node 0", async () => {
      const agents = await run(["srun", "-w", "n2", "tsrun", sumOnce, ":", "-w", "n1", "tsrun", sumOnce]);
      expect([agents.exitCode, column(agents.records, "node")]).toEqual([0, ["n2", "n1"]]);
      const task = [process.execPath, "--import=tsx", sumOnce];
      const tasks = await run(["srun", "-w", "n2", "-n2", ...task, ":", "-w", "n1", ...task]);
      expect([tasks.exitCode, column(tasks.records, "localWorldSize")]).toEqual([0, [2, 2, 1]]);
    });

    test("forms one job of one srun for each node", async () => {
      const step = 'srun -N1 -n1 -w "n$1" tsrun --nnodes 2 --node_rank $(($1 - 1)) --master_addr 127.0.0.1 "$0"';
      const { exitCode, records } = await run([
        "salloc",
        "-N2",
        "sh",
        "-c",
        `step() { ${step}; }; step 1 & step 2 && wait $!`,
        sumOnce,
      ]);
      expect([exitCode, column(records, "node")]).toEqual([0, ["n1", "n2"]]);
    });

    test("refuses several agents on a node, with the fix", async () => {
      const { exitCode, stderr } = await run(["srun", "-N2", "-n4", "tsrun", sumOnce]);
      expect(stderr).toMatch(/4 agents on 2 nodes.*--ntasks-per-node=1.*--nproc-per-node/);
      expect(exitCode).toBe(2);
    });

    test("without srun, waits for none of the allocation's other nodes", async () => {
      expect(await run(["salloc", "-N2", "tsrun", sumOnce])).toMatchObject({
        exitCode: 0,
        records: [{ worldSize: 1 }],
      });
    });
  });

  test("srun tasks form a group with no agent, on nodes of different sizes", async () => {
    const { exitCode, records } = await run(["srun", "-N2", "-n3", process.execPath, "--import=tsx", sumOnce]);
    expect(exitCode).toBe(0);
    expect(column(records, "localRank")).toEqual([0, 1, 0]);
    expect(column(records, "localWorldSize")).toEqual([2, 2, 1]);
  });

  test("the manual's samples run", async () => {
    const folder = userFolder();
    cpSync(packageFile("deploy/slurm"), folder, { recursive: true });
    for (const name of ["train.ts", "train.js"]) writeScript(name, "console.log('trained');", folder);
    const srunTasks = samplesIn("clusters", "sh")
      .join("")
      .match(/^srun .*/gm);
    const commands = [...samplesIn("slurm", "sh").flatMap((sample) => sample.trim().split("\n")), ...srunTasks];
    expect(commands.length).toBeGreaterThan(6);
    for (const command of commands) {
      const shell = typeSample(command, folder, { wrapper: slurm.host.enter(folder), env: slurm.env });
      expect(await shell.exited, command).toBe(0);
      const id = /Submitted batch job (\d+)/.exec(shell.stdout)?.[1];
      if (id) expect(await slurm.job(id).ended(), command).toBe("COMPLETED 0");
      else expect(shell.stdout, command).toContain("trained");
    }
  });

  describe("the scripts to copy", () => {
    test("tsrun-srun sets a token, starts one agent a node, and passes arguments on untouched", async () => {
      const script = writeScript(
        "show.mjs",
        "console.log(JSON.stringify({ args: process.argv.slice(2), token: process.env.TSRUN_TOKEN }))",
      );
      const args = ["a b", "", "--", "$HOME"];
      const { exitCode, records } = await run(["salloc", "-N2", "-n4", wrapper, "--quiet", "--", script, ...args]);
      expect(exitCode).toBe(0);
      expect(records).toEqual([{ args, token: expect.stringMatching(/^[0-9a-f]{48}$/) }, records[0]]);
    });

    test("fixed.sbatch restarts a dead worker, and scancel leaves no process", async () => {
      const batch = slurm.submit("fixed.sbatch", endlessJob().command);
      process.kill((await training([batch], 2))[1].pid, "SIGKILL");
      const ranks = await training([batch], 2, 1);
      expect(ranks).toMatchObject(Array(2).fill({ restarts: 1, hasToken: true }));

      slurm.ask("scancel", batch.id);
      expect(await batch.ended()).toMatch(/^CANCELLED/);
      await until(() => !ranks.flatMap(({ pid, agent }) => [pid, agent]).some(isAlive), "every process to end");
    });

    test.each(["fixed.sbatch", "elastic.sbatch"])("%s ends with the code of the worker that failed", async (file) => {
      const script = writeScript("fail.mjs", 'if (process.env.RANK === "1") process.exit(42);');
      expect(await slurm.submit(file, ["--max-restarts=0", script]).ended()).toBe("FAILED 42");
    });

    test("requeue.sbatch saves on the time-limit signal, and resumes from that step", async () => {
      const job = endlessJob(countElastically);
      const batch = slurm.submit("requeue.sbatch", [...job.command, scratchFolder()]);
      await training([batch], 2);
      slurm.ask("scancel", "--batch", "--signal=USR1", batch.id);
      const [, lastStep] = await batch.waitFor(/.*committing step (\d+).*requeueing/s);
      await until(
        () => batch.records.length === 4,
        () => `both ranks to resume:\n${batch.output}`,
      );
      expect(batch.records.slice(2)).toMatchObject(Array(2).fill({ firstStep: Number(lastStep) }));
      job.finish();
      expect(await batch.ended()).toBe("COMPLETED 0");
    });

    test.each([
      [[], "0,1"],
      [["--gres=gpu:1"], "0"],
    ])("with the options %j, the workers see the GPUs %s", async (options, gpus) => {
      const show = ["--no-python", "sh", "-c", 'echo "gpus: $CUDA_VISIBLE_DEVICES."'];
      const batch = slurm.submit("fixed.sbatch", show, options);
      expect(await batch.ended()).toBe("COMPLETED 0");
      expect(batch.output.match(/gpus: .*/g)).toEqual(Array(2).fill(`gpus: ${gpus}.`));
    });

    test("requeue.sbatch requeues only its own element of an array", async () => {
      const job = endlessJob(countElastically);
      // The last element has the array's id. Each needs a folder of its own.
      const command = ["--no-python", "sh", "-c", 'exec tsrun --standalone "$0" "$1" "$2/$SLURM_ARRAY_TASK_ID"'];
      const last = slurm.submit(
        "requeue.sbatch",
        [...command, ...job.command, scratchFolder()],
        ["--array=0-1", "--nodes=1"],
      );
      const idOf = (element) =>
        slurm.ask("squeue", "--noheader", "--array", `--jobs=${last.id}_${element}`, "--format=%A");
      await training([last], 1);
      const first = slurm.job(idOf(0));
      await training([first], 1);
      slurm.ask("scancel", "--batch", "--signal=USR1", `${last.id}_1`);
      await last.waitFor(/requeueing job \d+_1/);
      job.finish();
      expect(await first.ended()).toBe("COMPLETED 0");
      expect([first.records.length, first.output.includes("SIGTERM")]).toEqual([1, false]);
    });

    // Last, as the node stays down.
    test("elastic.sbatch goes on when a node fails, and counts as completed", async () => {
      const job = endlessJob();
      const batch = slurm.submit("elastic.sbatch", job.command);
      await training([batch], 2);
      slurm.ask("scontrol", "update", "NodeName=n2", "State=DOWN", "Reason=test");
      expect(await training([batch], 1, 1)).toMatchObject([{ node: "n1" }]);
      job.finish();
      expect(await batch.ended()).toBe("COMPLETED 0");
    });
  });
});
