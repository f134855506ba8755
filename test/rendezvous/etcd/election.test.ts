import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { Election } from "../../../src/rendezvous/etcd/election.js";
import { RendezvousServer } from "../../../src/rendezvous/server.js";
import { makeCertificates } from "../../deploy/support/certificates.js";
import { readPems, startEtcd } from "../../deploy/support/etcd.js";
import { describeWith } from "../../support/peers.js";
import { freePort } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { joinJob } from "../support.js";

const LEADER = "/tsrun/job/leader";
const RECORD = "/tsrun/job/record";
const alone = { minNodes: 1, maxNodes: 1 };

/** An agent with no workers. */
function joinThrough({ endpoints }, { settings = {}, ...options } = {}) {
  const leaving = new AbortController();
  const hosted = [];
  const said = [];
  const election = new Election({
    endpoints,
    prefix: "/tsrun",
    jobId: "job",
    leaseSeconds: 30,
    reconnectMs: 60_000,
    leaving: leaving.signal,
    listen: (journal) => RendezvousServer.listen({ token: "secret", onlyJob: "job", journal }),
    onElected: (server) => hosted.push(server),
    onNotice: (notice) => said.push(notice),
    ...options,
  });
  onTestFinished(() => election.close({ timeoutMs: 0 }));
  const node = joinJob({}, { server: election.locate, settings });
  const close = async () => {
    await node.client.close();
    await election.close({ timeoutMs: 30_000 });
  };
  const leave = () => {
    leaving.abort();
    node.client.leave();
    return close();
  };
  return { ...node, election, hosted, said, close, leave };
}

const generationOf = async (node) => (await node.next("run")).assignment.generation;
const failure = { kind: "worker", host: "n1", message: "", time: 0, exitCode: 42 };

describeWith(["etcd"], "election through etcd", () => {
  test("of twelve agents that start together, one hosts", async () => {
    const etcd = await startEtcd();
    const nodes = Array.from({ length: 12 }, () => joinThrough(etcd, { settings: { minNodes: 12, maxNodes: 12 } }));
    expect(await Promise.all(nodes.map(generationOf))).toEqual(Array(12).fill(1));
    expect(nodes.flatMap(({ hosted }) => hosted)).toHaveLength(1);
  });

  test("a stored record of version 1 gives the generation and restart count", async () => {
    const etcd = await startEtcd();
    await etcd.put(RECORD, readFileSync(new URL("fixtures/record-v1.json", import.meta.url), "utf8"));
    const { assignment } = await joinThrough(etcd, { settings: alone }).next("run");
    expect(assignment).toMatchObject({ generation: 8, restarts: 1 });
  });

  test("a host that has not yet noticed its deposal announces no generation", async () => {
    const etcd = await startEtcd();
    const first = joinThrough(etcd, { leaseSeconds: 600 });
    await first.next("wait");
    const successor = { ...(await etcd.contents())[LEADER], term: "another", port: await freePort() };
    await etcd.put(LEADER, JSON.stringify(successor));

    const second = joinJob(first.hosted[0]);
    await until(() => first.said.length > 0, "the host to step down");
    expect(first.said).toEqual(["this agent no longer hosts the server: etcd no longer names it as the host"]);
    expect([...first.heard, ...second.heard].filter(({ kind }) => kind === "run")).toEqual([]);
    expect((await etcd.contents())[RECORD].generation).toBe(0);
  });

  test("a host that cannot renew its lease stops serving, and the job goes on when etcd is back", async () => {
    const etcd = await startEtcd();
    const node = joinThrough(etcd, { settings: alone, leaseSeconds: 2 });
    expect(await generationOf(node)).toBe(1);
    etcd.members[0].kill("SIGSTOP");
    await until(() => node.said.some((line) => line.includes("lease was not renewed for 2 s")), "the lease to end");
    expect(node.hosted[0].jobs().size).toBe(0);

    etcd.members[0].kill("SIGCONT");
    node.client.report({ generation: (await node.next("stop")).generation, state: "idle", failures: [] });
    expect(await generationOf(node)).toBe(2);
  });

  test("a node that missed the end hears the outcome from etcd", async () => {
    const etcd = await startEtcd();
    const node = joinThrough(etcd, { settings: alone });
    await node.next("run");
    const ended = JSON.parse(readFileSync(new URL("fixtures/ended-record-v1.json", import.meta.url), "utf8"));
    await etcd.put(RECORD, JSON.stringify({ ...ended, runId: (await etcd.contents())[RECORD].runId }));
    await etcd.remove(LEADER);
    node.report(1, "idle", [failure]);
    expect((await node.next("end")).outcome).toEqual(ended.outcome);
    expect(node.hosted).toHaveLength(1);
  });

  test("an id starts afresh after its job has ended or been left, and no key stays", async () => {
    const etcd = await startEtcd();
    const options = { settings: alone, leaseSeconds: 2, reconnectMs: 0 };
    const finisher = joinThrough(etcd, options);
    finisher.report(await generationOf(finisher), "succeeded");
    await finisher.next("end");
    await finisher.close();
    for (let run = 0; run < 2; run++) {
      const leaver = joinThrough(etcd, options);
      expect(await generationOf(leaver)).toBe(1);
      await leaver.leave();
    }
    expect(Object.keys(await etcd.contents())).not.toContain(LEADER);
    await until(async () => Object.keys(await etcd.contents()).length === 0, "the record to expire");
  });

  test("a host whose keys ran out while nobody took its place goes on with the same generation", async () => {
    const etcd = await startEtcd();
    const node = joinThrough(etcd, { settings: alone, leaseSeconds: 2 });
    await node.next("run");
    const before = await etcd.contents();
    const { kvs } = await etcd.call("kv/range", { key: btoa(LEADER), range_end: btoa(`${RECORD}~`) });
    for (const { lease } of kvs.toReversed()) await etcd.call("lease/revoke", { ID: lease });
    await until(async () => (await etcd.contents())[LEADER], "the host to take its office back");
    expect(await etcd.contents()).toEqual(before);
    node.report(1, "succeeded");
    await until(() => node.heard.length > 0, "a directive");
    expect([node.heard, node.said]).toMatchObject([[{ outcome: { status: "succeeded" } }], []]);
  });

  test("with authentication on, a user logs in again when its token goes stale, and mistakes are named", async () => {
    const etcd = await startEtcd({ flags: { "bcrypt-cost": 4 } });
    await etcd.addUsers({ trainer: "READWRITE", viewer: "READ" });
    for (const [user, cause] of [
      [undefined, "add user and password_file"],
      [{ name: "trainer", password: "wrong" }, "invalid user ID or password"],
      [{ name: "viewer", password: "viewerviewer" }, "may read and write the keys under etcd_prefix"],
    ]) {
      expect((await joinThrough(etcd, { user }).next("end")).outcome.reason).toContain(cause);
    }
    const user = { name: "trainer", password: "trainertrainer" };
    const nodes = [joinThrough(etcd, { user }), joinThrough(etcd, { user })];
    expect(await Promise.all(nodes.map(generationOf))).toEqual([1, 1]);
    // Setting a password, even to what it was, drops the user's tokens.
    const { token } = await etcd.call("auth/authenticate", { name: "root", password: "rootroot" });
    expect(await etcd.call("auth/user/changepw", user, token)).toHaveProperty("header");
    for (const node of nodes) node.report(1, "succeeded");
    for (const node of nodes) expect((await node.next("end")).outcome.status).toBe("succeeded");
  });

  test("an etcd that is started from a file is told to turn its gateway on", async () => {
    const { outcome } = await joinThrough(await startEtcd({ inConfigFile: true })).next("end");
    expect(outcome.reason).toContain("enable-grpc-gateway: true");
    const mended = await startEtcd({ inConfigFile: true, flags: { "enable-grpc-gateway": true } });
    expect(await generationOf(joinThrough(mended, { settings: alone }))).toBe(1);
  });

  test("an unreachable etcd is waited for, by name, until join_timeout", async () => {
    const endpoints = [{ host: "127.0.0.1", port: await freePort() }];
    const { outcome } = await joinThrough({ endpoints }, { settings: { joinTimeoutMs: 100 } }).next("end");
    expect(outcome.reason).toMatch(/join_timeout.*cannot use etcd at 127.0.0.1:\d+: nothing is listening/);
  });

  test("a web server that is not etcd is refused at once", async () => {
    const port = await freePort();
    const server = createServer((_request, response) => response.writeHead(404).end()).listen(port, "127.0.0.1");
    onTestFinished(() => void server.close());
    const { outcome } = await joinThrough({ endpoints: [{ host: "127.0.0.1", port }] }).next("end");
    expect(outcome.reason).toContain("not the client port of etcd");
  });
});

describeWith(["etcd", "openssl"], "etcd with TLS", () => {
  test("a missing authority or certificate is refused at once, with the fix", async () => {
    const files = makeCertificates();
    const etcd = await startEtcd({ tls: files });
    for (const tls of [{}, { ca: readFileSync(files.ca) }]) {
      const { outcome } = await joinThrough(etcd, { tls }).next("end");
      expect(outcome.reason).toMatch(/^cannot use etcd .* TLS failed .* cacert, cert and key/s);
    }
    const plain = joinThrough(etcd, { settings: { joinTimeoutMs: 100 } });
    expect((await plain.next("end")).outcome.reason).toContain("protocol=https");
  });

  test("a certificate for serverAuth only is named at once, on either side", async () => {
    const files = makeCertificates();
    const serverOnly = files.issue("server", "/CN=server", "extendedKeyUsage=serverAuth");
    for (const [etcdFiles, ownFiles, cause] of [
      [serverOnly, files, "etcd's own certificate is for serverAuth only"],
      [files, serverOnly, "cert in --rdzv-conf is for serverAuth only"],
    ]) {
      const node = joinThrough(await startEtcd({ tls: etcdFiles }), { tls: readPems(ownFiles) });
      expect((await node.next("end")).outcome.reason).toContain(cause);
    }
  });

  test("with authentication on, a certificate must have no CN", async () => {
    const files = makeCertificates();
    const etcd = await startEtcd({ tls: files, flags: { "bcrypt-cost": 4 } });
    await etcd.addUsers({ trainer: "READWRITE" });
    const options = { user: { name: "trainer", password: "trainertrainer" }, settings: alone };
    const named = joinThrough(etcd, { ...options, tls: readPems(files) });
    expect((await named.next("end")).outcome.reason).toMatch(/CommonName of client.*certificate that has no CN/);
    const nameless = joinThrough(etcd, { ...options, tls: readPems(files.issue("client", "/O=lab")) });
    expect(await generationOf(nameless)).toBe(1);
  });
});
