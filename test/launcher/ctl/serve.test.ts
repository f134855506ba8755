import { basename, dirname } from "node:path";
import { expect, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { connectStore } from "../../../src/store/index.js";
import { makeCertificates } from "../../deploy/support/certificates.js";
import { endlessJob, exitCodes, sumOnce, training } from "../../deploy/support/jobs.js";
import { describeWith } from "../../support/peers.js";
import { Program, runTsrun, startTsrun } from "../../support/tsrun.js";

const token = "a secret";
const env = { TSRUN_TOKEN: token };
const serve = (...flags) =>
  new Program([process.execPath, packageFile("dist/tsrunctl.js"), "serve", ...flags], { env });

async function startServer(...flags) {
  const server = serve("--endpoint=127.0.0.1:0", ...flags);
  const [, endpoint, port] = await server.waitFor(/listening on (127\.0\.0\.1:(\d+))/);
  return { server, endpoint, port: Number(port) };
}

test("jobs are kept apart by id, outlive their first agent, and are cleared when they end", async () => {
  const { server, endpoint, port } = await startServer();
  const [elastic, small] = [endlessJob(), endlessJob()];
  const start = (flags, job) => startTsrun([`--rdzv-endpoint=${endpoint}`, ...flags, ...job.command], { env });
  const pair = [0, 1].map((rank) => start(["--rdzv-id=a", "--nnodes=1:2", `--node-rank=${rank}`], elastic));
  const single = start(["--rdzv-id=b"], small);
  const [{ generation }] = await training(pair, 2);
  await training([single], 1);

  const storeOf = (jobId) => connectStore({ host: "127.0.0.1", port, token, jobId });
  const [a, b] = await Promise.all(["a", "b"].map(storeOf));
  await b.set("note", "of b");
  expect(await a.check(["note"])).toBe(false);
  small.finish();
  expect(await single.exited).toBe(0);
  await server.waitFor('job "b": cleared');
  expect(await b.numKeys()).toBe(0);
  await Promise.all([a.close(), b.close()]);

  pair[0].kill("SIGTERM");
  await training(pair, 1, generation);
  elastic.finish();
  expect(await exitCodes(pair)).toEqual([143, 0]);
  const again = await runTsrun([`--rdzv-endpoint=${endpoint}`, "--rdzv-id=b", sumOnce], { env });
  expect(again).toMatchObject({ exitCode: 0, records: [{ generation: 1 }] });

  server.kill("SIGTERM");
  expect(await server.exited).toBe(0);
  expect(server.output).not.toContain(token);
});

test("it survives a hang-up under nohup", async () => {
  const { server } = await startServer();
  server.kill("SIGHUP");
  await server.waitFor("ignoring SIGHUP");
  server.kill("SIGTERM");
  expect(await server.exited).toBe(0);
});

test("a taken port, half a TLS identity and a bad file each name their cause", async () => {
  const { endpoint } = await startServer();
  const cases = [
    [[`--endpoint=${endpoint}`], "the port is taken"],
    [["--endpoint=127.0.0.1:0", "--tls-cert=cert.pem"], "tls-key"],
    [["--endpoint=127.0.0.1:0", "--tls-cert=absent.pem", "--tls-key=key.pem"], "absent.pem"],
  ];
  for (const [flags, cause] of cases) {
    const server = serve(...flags);
    expect(await server.exited).toBeGreaterThan(0);
    expect(server.stderr).toContain(cause);
  }
});

describeWith(["openssl"], "with TLS", () => {
  test("agents and their workers connect with the authority, and only with it", async () => {
    const { ca, cert, key } = makeCertificates();
    const { endpoint } = await startServer(`--tls-cert=${cert}`, `--tls-key=${key}`);
    const args = [`--rdzv-endpoint=${endpoint}`, "--nproc-per-node=2", sumOnce];
    const [trusting, wrong, plain, alone] = await Promise.all([
      runTsrun(args, { cwd: dirname(ca), env: { ...env, TSRUN_TLS_CA: basename(ca) } }),
      runTsrun(args, { env: { ...env, TSRUN_TLS_CA: makeCertificates().ca } }),
      runTsrun(args, { env }),
      runTsrun(args.slice(1), { env: { TSRUN_TLS_CA: ca } }),
    ]);
    expect(trusting).toMatchObject({ exitCode: 0, records: Array(2).fill({ store: endpoint }) });
    expect(wrong).toMatchObject({ exitCode: 1, stderr: expect.stringMatching(/TLS with .* failed/) });
    expect(plain).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("set TSRUN_TLS_CA") });
    expect(alone.exitCode).toBe(0);
  });
});
