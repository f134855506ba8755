import { execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { findProgram } from "../../support/peers.js";
import { Program, tsrunPath } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { openHost } from "./hosts.js";

// cred_expire, at its least, is how long a requeued job must wait.
const configuration = (folder) => `ClusterName=test
SlurmctldHost=cluster(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=${folder}/munge.sock,cred_expire=5
StateSaveLocation=${folder}/state
SlurmdSpoolDir=${folder}/%n
SlurmctldPidFile=${folder}/ctld.pid
SlurmdPidFile=${folder}/%n.pid
SlurmctldLogFile=${folder}/ctld.log
SlurmdLogFile=${folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,bf_interval=1,batch_sched_delay=0
MessageTimeout=60
GresTypes=gpu
NodeName=n1 NodeHostname=cluster NodeAddr=127.0.0.1 Port=16821 CPUs=4 Gres=gpu:2
NodeName=n2 NodeHostname=cluster NodeAddr=127.0.0.1 Port=16822 CPUs=4 Gres=gpu:2
PartitionName=p Nodes=n[1-2] Default=YES State=UP
`;

/**
 * A real Slurm of two nodes, on the loopback of a host of its own, where every port is free. The names n1 and n2
 * resolve to nothing, and n1-ib to 127.0.0.2.
 */
export async function openSlurm() {
  const host = await openHost("cluster", "127.0.0.1 cluster\n127.0.0.2 n1-ib");
  // Slurm resolves with AI_ADDRCONFIG, under which a host that has only 127.0.0.1 finds no address at all.
  host.run("ip", ["address", "add", "127.0.0.2/8", "dev", "lo"]);
  host.run("ip", ["-batch", "-"], "link add ib0 up type bridge\naddress add 198.51.100.1/24 dev ib0\n");
  const folder = mkdtempSync(join(tmpdir(), "tsrun-slurm-"));
  for (const name of ["state", "n1", "n2", "bin"]) mkdirSync(join(folder, name));
  writeFileSync(join(folder, "munge.key"), randomBytes(64), { mode: 0o600 });
  writeFileSync(join(folder, "slurm.conf"), configuration(folder));
  // Any device files will do for Slurm to count as GPUs.
  writeFileSync(join(folder, "gres.conf"), "Name=gpu File=/dev/zero\nName=gpu File=/dev/full\n");
  symlinkSync(tsrunPath, join(folder, "bin/tsrun"));
  const env = { SLURM_CONF: join(folder, "slurm.conf"), PATH: `${folder}/bin:${process.env.PATH}` };

  const [nsenter, ...enter] = host.enter();
  const ask = (...command) => execFileSync(nsenter, [...enter, ...command], { env, encoding: "utf8" }).trim();
  const daemons = [];
  const startDaemon = (name, ...args) => {
    const command = [...enter, "setpriv", "--pdeathsig=KILL", findProgram(name), ...args];
    const child = spawn(nsenter, command, { env, stdio: "ignore" });
    daemons.push({ child, exited: once(child, "exit") });
  };
  const mungeFiles = { "key-file": "key", socket: "sock", "pid-file": "pid", "log-file": "log", "seed-file": "seed" };
  startDaemon(
    "munged",
    "-F",
    "-f",
    ...Object.entries(mungeFiles).map(([flag, end]) => `--${flag}=${folder}/munge.${end}`),
  );
  await until(() => existsSync(join(folder, "munge.sock")), "munged");
  const log = () => (existsSync(join(folder, "ctld.log")) ? readFileSync(join(folder, "ctld.log"), "utf8") : "");
  startDaemon("slurmctld", "-D");
  await until(
    () => log().includes("Running as primary controller"),
    () => `slurmctld:\n${log()}`,
  );
  for (const node of ["n1", "n2"]) startDaemon("slurmd", "-D", "-N", node);
  await until(
    () => ask("sinfo", "--noheader", "--format=%t %D") === "idle 2",
    () => `both nodes:\n${log()}`,
  );

  const clearQueue = async () => {
    const queue = () => ask("squeue", "--noheader", "--format=%i").split("\n").filter(Boolean);
    for (const id of queue()) ask("scancel", id);
    await until(() => queue().length === 0, "the test cluster's jobs to end");
  };
  return {
    ask,
    /** For running something else on the cluster. */
    host,
    env,
    start(command, moreEnv = {}) {
      onTestFinished(clearQueue);
      return new Program([...host.enter(), ...command], { env: { ...env, ...moreEnv } });
    },
    /** Submits one of the shipped batch files. */
    submit(file, args, options = []) {
      onTestFinished(clearQueue);
      const id = ask(
        "sbatch",
        "--parsable",
        ...options,
        `--output=${folder}/%j.out`,
        packageFile(`deploy/slurm/${file}`),
        ...args,
      );
      return this.job(id);
    },
    job: (id) => batchJob(id, join(folder, `${id}.out`), ask),
    async close() {
      for (const { child, exited } of daemons.reverse()) {
        child.kill("SIGKILL");
        await exited;
      }
      host.remove();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

function batchJob(id, outputFile, ask) {
  const job = {
    id,
    get output() {
      return existsSync(outputFile) ? readFileSync(outputFile, "utf8") : "";
    },
    get records() {
      return (job.output.match(/^\{.*\}$/gm) ?? []).map((line) => JSON.parse(line));
    },
    waitFor: (pattern) =>
      until(
        () => pattern.exec(job.output),
        () => `${pattern} in:\n${job.output}`,
      ),
    /** Such as `COMPLETED 0`. */
    async ended() {
      const final = /JobState=(COMPLETED|FAILED|CANCELLED|TIMEOUT)\b.*\bExitCode=(\d+)/s;
      const found = await until(
        () => final.exec(ask("scontrol", "show", "job", id)),
        () => `the end of:\n${job.output}`,
      );
      return `${found[1]} ${found[2]}`;
    },
  };
  return job;
}
