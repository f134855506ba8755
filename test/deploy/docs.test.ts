// Runs the shell samples of the pages on servers and bad nodes, on a host of their own that has the names they use.
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { describeWith } from "../support/peers.js";
import { samplesIn, typeSample, userFolder } from "../support/samples.js";
import { writeScript } from "../support/tsrun.js";
import { makeCertificates } from "./support/certificates.js";
import { ETCD_ENV } from "./support/etcd.js";
import { startHost } from "./support/hosts.js";

const SERVER_SAMPLES = samplesIn("server", "sh");

async function openShell() {
  const [host, folder] = [await startHost("head", "127.0.0.1 head etcd1 etcd2 etcd3"), userFolder()];
  writeScript("train.ts", 'console.log("trained");', folder);
  const env = { ...ETCD_ENV, TSRUN_TOKEN: "a-long-random-secret", PET_RDZV_CONF: "last_call_timeout=0" };
  const start = (script) => typeSample(script, folder, { wrapper: host.enter(folder), env });
  const run = async (script, output = "trained") => {
    const program = start(script);
    expect([await program.exited, program.stdout]).toEqual([0, expect.stringContaining(output)]);
  };
  return { folder, start, run };
}

describeWith(["namespaces", "root", "openssl", "etcd"], "the samples in", () => {
  test("docs/server.md for tsrunctl serve run", async () => {
    const [shell, samples] = [await openShell(), SERVER_SAMPLES.slice(0, 4)];
    for (const [serve, join] of [samples.slice(0, 2), samples.slice(2)]) {
      const server = shell.start(serve);
      await server.waitFor("listening on");
      await shell.run(join);
      await server.waitFor('job "run1": succeeded');
      await server.stop();
    }
  });

  test("docs/server.md for etcd run", async () => {
    const [shell, [plain, guarded]] = [await openShell(), SERVER_SAMPLES.slice(4)];
    const files = makeCertificates();
    const client = files.issue("client", "/O=lab");
    for (const [name, file] of Object.entries({
      "ca.pem": files.ca,
      "client.pem": client.cert,
      "client.key": client.key,
    })) {
      copyFileSync(file, join(shell.folder, name));
    }
    writeScript("password.txt", "secret\n", shell.folder);
    const tls = `--cert-file=${files.cert} --key-file=${files.key} --trusted-ca-file=ca.pem --client-cert-auth`;
    for (const [sample, scheme, flags] of [
      [plain, "http", ""],
      [guarded, "https", tls],
    ]) {
      const urls = ["listen", "advertise"].map((use) => `--${use}-client-urls=${scheme}://127.0.0.1:2379`).join(" ");
      const etcd = shell.start(
        `etcd --data-dir=${scheme} --heartbeat-interval=10 --election-timeout=50 ${urls} ${flags}`,
      );
      await etcd.waitFor(/serving (insecure )?client (requests|traffic)/);
      await shell.run(sample);
      await etcd.stop();
    }
  });

  test("docs/bad-nodes.md run", async () => {
    const [shell, [codes, healthCheck, drain]] = [await openShell(), samplesIn("bad-nodes", "sh")];
    await Promise.all([shell.run(codes), shell.run(healthCheck)]);
    const agent = "tsrun --nnodes 1:2 --rdzv-endpoint head:29400 --no-python sleep 300";
    const head = shell.start(agent);
    await head.waitFor("hosting");
    await shell.start(`unshare --uts sh -c 'hostname gpu-07; ${agent}'`).waitFor("world size 2");
    await shell.run(drain, "is readmitted");
    await head.waitFor(/gpu-07 .* is no longer set aside/);
  });
});
