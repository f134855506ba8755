import { expect, test } from "vitest";
import { describeWith } from "../support/peers.js";
import { isAlive, runTsrun, startTsrun, writeScript } from "../support/tsrun.js";
import { until } from "../support/until.js";
import { makeCertificates } from "./support/certificates.js";
import { startEtcd } from "./support/etcd.js";
import { countElastically, endlessJob, exitCodes, sumOnce, training } from "./support/jobs.js";

const ELECTED = "elected to host";

/** Three agents, of which the first hosts the server. */
async function startAgents(etcd, { nnodes, conf, script = sumOnce }) {
  const job = endlessJob(script);
  const flags = [`--nnodes=${nnodes}`, "--max-restarts=3", "--rdzv-backend=etcd", `--rdzv-endpoint=${etcd.list}`];
  const args = [...flags, `--rdzv-conf=last_call_timeout=30,${conf}`, ...job.command];
  const start = () => startTsrun(args, { env: { TSRUN_TOKEN: "secret" } });
  const host = start();
  await host.waitFor(ELECTED);
  const others = [start(), start()];
  return { job, host, others, ranks: await training([host, ...others], 3) };
}

describeWith(["etcd", "openssl"], "agents and a three-member etcd with TLS", () => {
  test("when the host and a member are killed, the rest go on with the generation, restart count and state", async () => {
    const tls = makeCertificates();
    const etcd = await startEtcd({ size: 3, tls });
    const conf = `protocol=https,cacert=${tls.ca},cert=${tls.cert},key=${tls.key},etcd_prefix=/other`;
    const { job, host, others, ranks } = await startAgents(etcd, { nnodes: "2:3", conf, script: countElastically });
    process.kill(ranks[1].pid, "SIGKILL");
    expect(await training([host, ...others], 3, 1)).toMatchObject(Array(3).fill({ generation: 2, restarts: 1 }));

    etcd.members[0].kill("SIGKILL");
    host.kill("SIGKILL");
    const resumed = await training(others, 2, 2);
    expect(resumed).toMatchObject(Array(2).fill({ generation: 3, restarts: 1, firstStep: resumed[0].firstStep }));
    expect(resumed[0].firstStep).toBeGreaterThanOrEqual(2);
    expect(others.flatMap((agent) => agent.matches(ELECTED))).toHaveLength(1);
    job.finish();
    expect(await exitCodes(others)).toEqual([0, 0]);
  });
});

describeWith(["etcd"], "agents and etcd", () => {
  test("a frozen host is replaced, and wakes to join the one group rather than start its own", async () => {
    const etcd = await startEtcd();
    // Heartbeats alone would take ten minutes to notice.
    const conf = "lease_ttl=3,keep_alive_max_attempt=120";
    const { job, host, others } = await startAgents(etcd, { nnodes: "1:3", conf });
    host.kill("SIGSTOP");
    await training(others, 2, 1);

    host.kill("SIGCONT");
    await host.waitFor("no longer hosts the server");
    const ranks = await training([host, ...others], 3, 2);
    expect(new Set(ranks.map(({ store }) => store)).size).toBe(1);
    expect(host.records.map(({ worldSize }) => worldSize)).toEqual([3, 3]);
    job.finish();
    expect(await exitCodes([host, ...others])).toEqual([0, 0, 0]);
  });

  test("with a user name, a job that is suspended for longer than its keys last goes on with the same workers", async () => {
    const etcd = await startEtcd({ flags: { "bcrypt-cost": 4 } });
    await etcd.addUsers({ trainer: "READWRITE" });
    const { token } = await etcd.call("auth/authenticate", { name: "root", password: "rootroot" });
    const login = `user=trainer,password_file=${writeScript("password", "trainertrainer\n")}`;
    const conf = `${login},lease_ttl=2,read_timeout=2,keep_alive_interval=1`;
    const { job, host, others, ranks } = await startAgents(etcd, { nnodes: "3", conf });
    const pids = [...others, host, ...ranks].map(({ pid }) => pid);
    for (const pid of pids) process.kill(pid, "SIGSTOP");
    const has = async (key) => (await etcd.call("kv/range", { key: btoa(`/tsrun/none/${key}`) }, token)).count === "1";
    expect(await has("record")).toBe(true);
    await until(async () => !(await has("record")), "the record to expire");
    for (const pid of pids) process.kill(pid, "SIGCONT");

    await until(() => has("leader"), "a host");
    job.finish();
    expect(await exitCodes([host, ...others])).toEqual([0, 0, 0]);
    expect([host, ...others].map(({ records }) => records.length)).toEqual([1, 1, 1]);
    expect(await has("unfinished")).toBe(false);
  });

  test("a host that gets SIGTERM hands over without waiting for its lease, and costs no restart", async () => {
    const etcd = await startEtcd();
    const { job, host, others } = await startAgents(etcd, { nnodes: "2:3", conf: "lease_ttl=600" });
    host.kill("SIGTERM");
    expect(await host.exited).toBe(143);
    await until(() => !isAlive(host.records[0].pid), "the old host's worker to end");
    expect(await training(others, 2, 1)).toMatchObject(Array(2).fill({ generation: 2, restarts: 0 }));
    job.finish();
    expect(await exitCodes(others)).toEqual([0, 0]);

    const again = await runTsrun(["--rdzv-backend=etcd-v2", `--rdzv-endpoint=http://${etcd.list}`, sumOnce]);
    expect(again).toMatchObject({ exitCode: 0, records: [{ generation: 1, id: "none" }] });
  });
});

test.each([
  [["--rdzv-backend=etcd"], {}, "needs --rdzv-endpoint"],
  [["--rdzv-backend=etcd", "--rdzv-endpoint=127.0.0.1:1", "--rdzv-conf=user=me"], {}, "give both"],
  [["--rdzv-conf=protocol=https"], {}, "protocol needs --rdzv-backend etcd"],
  [["--rdzv-backend=etcd", "--rdzv-endpoint=127.0.0.1:1"], { TSRUN_TLS_CA: "ca.pem" }, "agents do not serve TLS"],
])("%j is a usage error", async (flags, env, message) => {
  const { exitCode, stderr } = await runTsrun([...flags, sumOnce], { env });
  expect(stderr).toContain(message);
  expect(exitCode).toBe(2);
});
