import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { faultInBinding } from "../../../src/launcher/agent/ports.js";
import { packageFile } from "../../../src/package-file.js";
import { startHost } from "../../deploy/support/hosts.js";
import { sumOnce } from "../../deploy/support/jobs.js";
import { describeWith } from "../../support/peers.js";
import { freePort, Program, runTsrun, startTsrun, tsrunPath, writeScript } from "../../support/tsrun.js";
import { entered, exitCodes, fixture, newJob, shell } from "../support.js";

test("twenty default launches at once do not collide", async () => {
  const agents = Array.from({ length: 20 }, () =>
    startTsrun(shell('echo "ports $MASTER_PORT $TSRUN_STORE_ENDPOINT"; read -r _'), { stdio: "pipe" }),
  );
  const ports = await Promise.all(agents.map((agent) => agent.waitFor(/^ports (\d+) .*:(\d+)/)));
  expect(new Set(ports.flatMap((match) => match.slice(1))).size).toBe(40);
  for (const agent of agents) agent.child.stdin.end("\n");
  expect(await exitCodes(...agents)).toEqual(agents.map(() => 0));
});

test("a taken port is named", async () => {
  const squatter = createServer((_, response) => response.end());
  await once(squatter.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void squatter.close());
  const { port } = squatter.address();
  for (const [flags, message] of [
    [`--nnodes=2 --rdzv-endpoint=localhost:${port}`, "not a tsrun server"],
    [`--rdzv-endpoint=localhost:${port}`, "not a tsrun server"],
    [`--nnodes=2 --rdzv-endpoint=localhost:${port} --rdzv-conf=is_host=1`, "already in use"],
    [`--master-port=${port}`, "already in use"],
  ]) {
    const run = await runTsrun([...flags.split(" "), ...shell("true")]);
    expect([run.exitCode, run.stderr]).toEqual([1, expect.stringMatching(`${port}.*${message}`)]);
  }
});

test("running out of descriptors is not blamed on ports", async () => {
  const script = writeScript(
    "starve.mts",
    `import { openSync } from "node:fs";
    import { MasterPorts } from ${JSON.stringify(packageFile("src/launcher/agent/ports.ts"))};
    const { stdout } = process;
    try { for (;;) openSync("/dev/null"); } catch {}
    await new MasterPorts().next().catch(({ message }) => stdout.write(message));`,
  );
  const run = new Program(["sh", "-c", 'ulimit -n 128; exec "$@"', "sh", process.execPath, "--import=tsx", script]);
  await run.exited;
  expect(run.output).toContain("the agent has run out of file descriptors");
});

test("the static backend meets at --master-addr and --master-port, under any alias", async () => {
  const port = await freePort();
  const start = (alias, rank) =>
    startTsrun(
      ["--nnodes=2", `--master_addr=${alias}`, `--master_port=${port}`, `--node_rank=${rank}`, ...shell("echo $RANK")],
      {
        env: { TSRUN_TOKEN: "secret" },
      },
    );
  const agents = [start("localhost", 0), start("127.0.0.1", 1)];
  expect(await exitCodes(...agents)).toEqual([0, 0]);
  expect(agents.map(({ stdout }) => stdout)).toEqual(["0\n", "1\n"]);
});

test.runIf((await faultInBinding("127.0.0.2", 0)) === undefined)(
  "a host that calls itself by a loopback address is reached by its others, but only with a token",
  async () => {
    const job = await newJob(2);
    const agents = [await job.startHost(), job.start([`--rdzv-endpoint=127.0.0.2:${job.port}`])];
    job.finish();
    expect(await exitCodes(...agents)).toEqual([0, 0]);

    const unguarded = await newJob(2, { env: { TSRUN_TOKEN: "" } });
    await (await unguarded.startHost()).waitFor("listening on 127.0.0.1 only");
    expect(await faultInBinding("127.0.0.2", unguarded.port)).toBeUndefined();
  },
);

test.runIf((await faultInBinding("::1", 0)) === undefined)("IPv6 works", async () => {
  const job = await newJob(2);
  const flags = [`--rdzv-endpoint=[::1]:${job.port}`];
  const agents = [job.start(flags), job.start(flags)];
  expect(await entered(agents[1], 1)).toMatchObject({ address: "::1", master: expect.stringMatching(/^::1:\d+$/) });
  job.finish();
  expect(await exitCodes(...agents)).toEqual([0, 0]);
});

test.runIf(process.platform === "linux")("a single node listens on loopback only, even if told otherwise", async () => {
  const port = await freePort();
  const agent = startTsrun([`--rdzv-endpoint=0.0.0.0:${port}`, ...shell("echo ready; sleep 300")]);
  await agent.waitFor("ready");
  const sockets = ["tcp", "tcp6"].map((table) => readFileSync(`/proc/net/${table}`, "utf8")).join("");
  const listening = new RegExp(`(\\w+):${port.toString(16).toUpperCase()} \\S+ 0A`, "g");
  expect([...sockets.matchAll(listening)].map(([, address]) => address)).toEqual(["0100007F"]);
});

describeWith(["namespaces", "root"], "on two hosts with no DNS", () => {
  test("an address that can never work is a usage error, with no wait", async () => {
    const wrapper = (await startHost("alone")).enter();
    for (const flag of ["--rdzv-endpoint=[fe80::1]:29400", "--local-addr=224.0.0.1"]) {
      const run = await runTsrun(["--nnodes=2", flag, ...shell("true")], { wrapper });
      expect([run.exitCode, run.stderr]).toEqual([2, expect.stringContaining("can never be reached")]);
    }
  });

  test("a node whose name first leads to its predecessor's address hosts once the name is its own", async () => {
    const pod = await startHost("tsrun-0", "192.0.2.9 tsrun-0.tsrun");
    pod.run("ip", ["address", "add", "192.0.2.1/32", "dev", "lo"]);
    const flags = ["--nnodes=1:2", "--node-rank=0", "--rdzv-endpoint=tsrun-0.tsrun", "--rdzv-conf=last_call_timeout=0"];
    const agent = startTsrun([...flags, ...shell("echo $MASTER_ADDR")], { wrapper: pod.enter() });
    await agent.waitFor("waiting for the rendezvous server");
    pod.run("sh", ["-c", "echo 192.0.2.1 tsrun-0.tsrun >/etc/hosts"]);
    expect([await agent.exited, agent.stdout]).toEqual([0, "192.0.2.1\n"]);
  });

  test("hosts with only link-local addresses, on interfaces of different names, train together", async () => {
    const hosts = [await startHost("a"), await startHost("b")];
    hosts[0].run("ip", ["link", "add", "cable0", "type", "veth", "peer", "name", "cable1", "netns", `${hosts[1].pid}`]);
    for (const [index, host] of hosts.entries()) {
      host.run("ip", ["address", "add", `fe80::${index + 1}/64`, "dev", `cable${index}`, "nodad"]);
      host.run("ip", ["link", "set", `cable${index}`, "addrgenmode", "none", "up"]);
    }
    const agents = hosts.map((host, index) =>
      startTsrun(["--nnodes=2", `--master-addr=fe80::1%cable${index}`, sumOnce], {
        wrapper: host.enter(),
        env: { TSRUN_TRANSPORT: "tcp" },
      }),
    );
    expect(await exitCodes(...agents)).toEqual([0, 0]);
    expect(agents[1].records).toMatchObject([{ worldSize: 2, address: "fe80::2%cable1" }]);
  });

  test("a host whose name maps to 127.0.1.1 hosts the server, and is advertised as the other reaches it", async () => {
    // Both hosts are anonymous namespaces, which vanish with their processes.
    const node = writeScript(
      "node.sh",
      `#!/bin/sh
      mount --bind "$1" /etc/hosts && ip link set lo up && ip addr add "$2/24" dev "$3" && ip link set "$3" up || exit
      until ip link show "$3" | grep -q "state UP"; do sleep 0.02; done
      exec "${process.execPath}" "${tsrunPath}" --nnodes=2 --node-rank="$4" --rdzv-endpoint=head:29400 "${fixture("describe.js")}"`,
    );
    const [own, others] = ["127.0.1.1", "10.77.0.1"].map((address) => writeScript("hosts", `${address} head\n`));
    const script = `unshare -nm sh -c 'until ip link show far >/dev/null 2>&1; do sleep 0.02; done; exec "$@"' sh "$1" "$3" 10.77.0.2 far 0 &
      while [ "$(readlink /proc/$!/ns/net)" = "$(readlink /proc/$$/ns/net)" ]; do sleep 0.02; done
      ip link add near type veth peer name far netns $! && "$1" "$2" 10.77.0.1 near 1 && wait $!`;
    const hosts = new Program([
      "unshare",
      "-nmpf",
      "--mount-proc",
      "--kill-child",
      "sh",
      "-c",
      script,
      "sh",
      node,
      own,
      others,
    ]);
    expect(await hosts.exited).toBe(0);
    expect(hosts.records.toSorted((a, b) => a.RANK - b.RANK)).toMatchObject([
      { MASTER_ADDR: "10.77.0.2", TSRUN_LOCAL_ADDR: "10.77.0.2", GLOO_SOCKET_IFNAME: "far" },
      { MASTER_ADDR: "10.77.0.2", TSRUN_LOCAL_ADDR: "10.77.0.1", GLOO_SOCKET_IFNAME: "near" },
    ]);
  });
});
