import { existsSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, afterEach, beforeAll, expect, test } from "vitest";
import { describeWith } from "../support/peers.js";
import { startHost, startNetwork } from "./support/hosts.js";
import { replayDockerfile, startContainer } from "./support/image.js";
import { exitCodes } from "./support/jobs.js";
import { compose, podOf } from "./support/manifests.js";

const BUILD_TIMEOUT_MS = 600_000;

describeWith(["tini", "compiler", "namespaces", "root"], "the Dockerfile, replayed", () => {
  let folder: string;
  let image: ReturnType<typeof replayDockerfile>;
  const inImage = (path) => join(image.root, path);

  beforeAll(() => {
    folder = mkdtempSync(join(tmpdir(), "tsrun-test-"));
    image = replayDockerfile(folder);
  }, BUILD_TIMEOUT_MS);
  afterEach(() => rmSync(inImage("job/checkpoints"), { recursive: true, force: true }));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  async function expectTraining(containers) {
    expect(await exitCodes(containers)).toEqual([0, 0]);
    const output = containers.map((container) => container.output).join("");
    expect(output).toMatch(/with 2 × cpu.*test accuracy/s);
    expect(output).not.toContain("TSRUN_TOKEN is not set");
    expect(statSync(inImage("job/checkpoints")).uid).toBe(1000);
  }

  test("has the Vulkan loader, and neither sources nor build tools", () => {
    expect(image.packages).toEqual(expect.arrayContaining(["libvulkan1", "libegl1", "libxext6", "tini"]));
    expect(readdirSync(inImage("opt/tsrun"))).not.toContain("src");
    expect(existsSync(inImage("opt/tsrun/node_modules/vitest"))).toBe(false);
  });

  test("runs a user's script as non-root, with the addon, reaps orphans, and passes SIGTERM on", async () => {
    const script = `
      import { execSync } from "node:child_process";
      import { existsSync } from "node:fs";
      import { setTimeout as delay } from "node:timers/promises";
      import { initProcessGroup } from "@tsrun/elastic/worker";
      await (await initProcessGroup()).barrier();
      const orphan: number = Number(execSync("sleep 0.05 >/dev/null 2>&1 & echo $!"));
      while (existsSync("/proc/" + orphan)) await delay(10);
      process.on("SIGTERM", () => { console.log("saved"); process.exit(); });
      console.log("ready as", process.getuid());
      setInterval(() => {}, 1000);`;
    writeFileSync(inImage("job/train.ts"), script);
    const options = { args: ["--nproc-per-node=2", "train.ts"], env: { TSRUN_TRANSPORT: "shm" } };
    const container = startContainer(image, await startHost("container"), options);
    await container.waitFor("ready as 1000", 2);
    container.stop();
    expect(await container.exited).toBe(143);
    expect(container.matches("saved")).toHaveLength(2);
  });

  test("trains as the two services of the Compose file", async () => {
    const names = Object.keys(compose.services);
    const hostsFile = names.map((name, index) => `192.0.2.${index + 1} ${name}`).join("\n");
    const hosts = await startNetwork(Object.fromEntries(names.map((name) => [`id-of-${name}`, hostsFile])));
    const start = ({ command, environment }, index) => {
      const env = Object.fromEntries(Object.keys(environment).map((name) => [name, "secret"]));
      return startContainer(image, hosts[index], { args: [...command, "--epochs=1"], env });
    };
    await expectTraining(Object.values(compose.services).map(start));
  });

  test("trains as the pods of the Kubernetes Job, the first of which comes last", async () => {
    const pods = [0, 1].map((index) => podOf(index, { tsrun: { token: "secret" } }));
    const hostsFile = pods.map(({ dnsName }, index) => `192.0.2.${index + 1} ${dnsName}`).join("\n");
    const hosts = await startNetwork(Object.fromEntries(pods.map(({ hostname }) => [hostname, hostsFile])));
    const start = (index) =>
      startContainer(image, hosts[index], { ...pods[index], args: [...pods[index].args, "--epochs=1"] });
    const second = start(1);
    await second.waitFor("waiting for the rendezvous server");
    const first = start(0);
    await expectTraining([first, second]);
    expect(first.stdout).toContain("test accuracy");
  });
});
