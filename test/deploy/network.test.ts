import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { describeWith } from "../support/peers.js";
import { scratchFolder } from "../support/scratch.js";
import { isAlive, Program, runTsrun, startTsrun } from "../support/tsrun.js";
import { until } from "../support/until.js";
import { ETCD_ENV } from "./support/etcd.js";
import { startNetwork } from "./support/hosts.js";
import { endlessJob, exitCodes, sumOnce, training, trainScript } from "./support/jobs.js";

// As Debian installs them, each host knows itself as 127.0.1.1. Only the first has a name that the others know.
const threeHosts = () =>
  startNetwork({
    alpha: "127.0.1.1 alpha",
    beta: "127.0.1.1 beta\n192.0.2.1 alpha",
    gamma: "127.0.1.1 gamma\n192.0.2.1 alpha",
  });

const startOn = (host, args) => startTsrun(args, { wrapper: host.enter(), env: { TSRUN_TOKEN: "secret" } });
const addressesOf = (ranks) => ranks.map(({ address }) => address).sort();

function bytesSent(host, device) {
  return JSON.parse(host.run("ip", ["-json", "-stats", "link", "show", device]))[0].stats64.tx.bytes;
}

describeWith(["namespaces", "root"], "three hosts with two interfaces each and no DNS", () => {
  test("train together, with gradients on the interface that was asked for", async () => {
    const hosts = await threeHosts();
    const report = join(scratchFolder(), "report.json");
    const flags = ["--nnodes=3", "--rdzv-endpoint=alpha", "--network-interface=fast0"];
    const agents = hosts.map((host) => startOn(host, [...flags, trainScript, "--epochs=1", `--report=${report}`]));
    expect(await exitCodes(agents)).toEqual([0, 0, 0]);
    expect(JSON.parse(readFileSync(report, "utf8")).accuracy).toBeGreaterThan(0.6);
    for (const host of hosts) expect(bytesSent(host, "fast0")).toBeGreaterThan(50 * bytesSent(host, "slow0"));

    const mistyped = await runTsrun(["--nnodes=3", "--network-interface=ib0", sumOnce], { wrapper: hosts[0].enter() });
    expect(mistyped.exitCode).toBe(2);
    expect(mistyped.stderr).toMatch(/"ib0".*fast0 \(198\.51\.100\.1\)/);
  });

  test("in a partition only the server's side goes on, and after the heal the node rejoins", async () => {
    const hosts = await threeHosts();
    const job = endlessJob();
    const conf = "keep_alive_interval=1,keep_alive_max_attempt=3,last_call_timeout=30";
    const flags = ["--nnodes=1:3", "--rdzv-endpoint=alpha", "--max-restarts=5", `--rdzv-conf=${conf}`];
    const agents = hosts.map((host) => startOn(host, [...flags, ...job.command]));
    const before = await training(agents, 3);
    expect(addressesOf(before)).toEqual(["192.0.2.1", "192.0.2.2", "192.0.2.3"]);

    const [cutOffWorker] = agents[2].records;
    hosts[2].cutOff();
    const during = await training(agents, 2, before[0].generation);
    expect(addressesOf(during)).toEqual(["192.0.2.1", "192.0.2.2"]);
    await agents[2].waitFor("lost the rendezvous server");
    await until(() => !isAlive(cutOffWorker.pid), "the cut-off node to stop its worker");
    expect(agents[2].records).toEqual([cutOffWorker]);

    hosts[2].heal();
    const after = await training(agents, 3, during[0].generation);
    expect(after.map(({ restarts }) => restarts)).toEqual([0, 0, 0]);
    job.finish();
    expect(await exitCodes(agents)).toEqual([0, 0, 0]);
  });

  test("losing one packet in twenty costs no restart and no wrong sum", async () => {
    const hosts = await threeHosts();
    const rules = `table inet loss { chain in {
      type filter hook input priority 0
      iifname != "lo" numgen random mod 20 == 0 counter drop
    }; }`;
    for (const host of hosts) host.run("nft", ["--file", "-"], `${rules}\n`);
    const dropped = (host) => Number(/packets (\d+)/.exec(host.run("nft", ["list", "ruleset"]))[1]);

    const job = endlessJob();
    const agents = hosts.map((host) => startOn(host, ["--nnodes=3", "--rdzv-endpoint=198.51.100.1", ...job.command]));
    expect(addressesOf(await training(agents, 3))).toEqual(["198.51.100.1", "198.51.100.2", "198.51.100.3"]);
    await until(() => hosts.every((host) => dropped(host) >= 10), "ten lost packets on each host");
    job.finish();
    expect(await exitCodes(agents)).toEqual([0, 0, 0]);
  });
});

describeWith(["namespaces", "root", "etcd"], "three hosts and etcd", () => {
  async function threeHostsAndEtcd() {
    const hosts = await threeHosts();
    const listen = ["--listen-client-urls=http://0.0.0.0:2379", "--advertise-client-urls=http://alpha:2379"];
    const command = ["etcd", `--data-dir=${join(scratchFolder(), "data")}`, ...listen];
    const etcd = new Program([...hosts[0].enter(), ...command], { env: ETCD_ENV });
    await etcd.waitFor(/serving (insecure )?client (requests|traffic)/);
    return hosts;
  }

  test("a host that reaches etcd through 127.0.1.1 is found by its name", async () => {
    const [alpha, beta] = await threeHostsAndEtcd();
    const args = ["--nnodes=2", "--rdzv-backend=etcd", "--rdzv-endpoint=alpha", sumOnce];
    const first = startOn(alpha, args);
    await first.waitFor("elected to host the rendezvous server, on alpha:");
    const agents = [first, startOn(beta, args)];
    expect(await exitCodes(agents)).toEqual([0, 0]);
    expect(addressesOf(agents.flatMap(({ records }) => records))).toEqual(["192.0.2.1", "192.0.2.2"]);
  });

  test("a host that is cut off stands down, and the others elect a new one", async () => {
    const hosts = await threeHostsAndEtcd();
    const job = endlessJob();
    const conf = "lease_ttl=3,keep_alive_interval=1,keep_alive_max_attempt=5,last_call_timeout=30";
    const args = [
      "--nnodes=1:3",
      "--rdzv-backend=etcd",
      "--rdzv-endpoint=alpha",
      `--rdzv-conf=${conf}`,
      ...job.command,
    ];
    const first = startOn(hosts[2], args);
    await first.waitFor("elected to host the rendezvous server, on 192.0.2.3:");
    const others = hosts.slice(0, 2).map((host) => startOn(host, args));
    await training([first, ...others], 3);

    const [cutOffWorker] = first.records;
    hosts[2].cutOff();
    expect(addressesOf(await training(others, 2, 1))).toEqual(["192.0.2.1", "192.0.2.2"]);
    await first.waitFor("no longer hosts the server");
    await until(() => !isAlive(cutOffWorker.pid), "the old host to stop its worker");
    expect(first.records).toEqual([cutOffWorker]);

    job.finish();
    expect(await exitCodes(others)).toEqual([0, 0]);
    hosts[2].heal();
    expect(await first.exited).toBe(0);
    expect(first.records).toEqual([cutOffWorker]);
  });
});
