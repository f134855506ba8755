import { closeSync, openSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { readProc } from "../../src/launcher/read-proc.js";
import { packageFile } from "../../src/package-file.js";
import { ETCD_ENV } from "../deploy/support/etcd.js";
import { startNetwork } from "../deploy/support/hosts.js";
import { runCtl } from "../launcher/ctl/support.js";
import { scratchFolder } from "../support/scratch.js";
import { isAlive, Program, startTsrun } from "../support/tsrun.js";
import { until } from "../support/until.js";

export const SAMPLES = 101;
export const MAX_NODES = 3;
export const SILENCE_MS = 1500;

const NODES = ["n1", "n2", "n3", "n4"];
const ENV = { TSRUN_TOKEN: "secret", TSRUN_STANDBY: "0" };
const CONF = `keep_alive_interval=${SILENCE_MS / 5000},keep_alive_max_attempt=5,lease_ttl=2,last_call_timeout=0.2,restart_backoff=0`;

/** Four hosts, of which the job takes two or three, and one more for etcd. Each has a network of its own. */
export class Cluster {
  folder = scratchFolder();
  /** Every agent that has run, dead ones too. */
  agents = [];
  #entries = [];
  #journal = openSync(this.file("journal"), "a+");
  #partial = "";

  static async start() {
    const cluster = new Cluster();
    onTestFinished(() => closeSync(cluster.#journal));
    const [etcdHost, ...hosts] = await startNetwork(Object.fromEntries(["etcd", ...NODES].map((name) => [name, ""])));
    const flags = ["--listen-client-urls=http://192.0.2.1:2379", "--advertise-client-urls=http://192.0.2.1:2379"];
    const timing = ["--heartbeat-interval=10", "--election-timeout=50"];
    const command = [...etcdHost.enter(), "etcd", `--data-dir=${scratchFolder()}/data`, ...flags, ...timing];
    await new Program(command, { env: ETCD_ENV }).waitFor(/serving (insecure )?client (requests|traffic)/);
    cluster.nodes = hosts.map((host) => ({ ...host }));
    for (const node of cluster.nodes) cluster.startAgent(node);
    return cluster;
  }

  file(name) {
    return join(this.folder, name);
  }

  startAgent(node) {
    const meeting = ["--rdzv-backend=etcd", "--rdzv-endpoint=192.0.2.1", `--rdzv-conf=${CONF}`];
    const job = [`--nnodes=2:${MAX_NODES}`, "--max-restarts=100000", "--shutdown-timeout=5"];
    const script = [packageFile("test/chaos/fixtures/trainer.js"), this.folder, SAMPLES];
    const env = { ...ENV, CHAOS_FOLDER: this.folder };
    node.agent = startTsrun([...meeting, ...job, ...script], { wrapper: node.enter(), env });
    // Workers print only noise there.
    node.agent.child.stdout.removeAllListeners("data").resume();
    this.agents.push(node.agent);
  }

  /** What the workers have written down so far. */
  get entries() {
    // A descriptor is read from where the last read ended.
    const lines = (this.#partial + readFileSync(this.#journal, "utf8")).split("\n");
    this.#partial = lines.pop();
    for (const line of lines) this.#entries.push(JSON.parse(line));
    return this.#entries;
  }

  /** Waits for every rank of a generation later than `after` to make a new commit, and gives those commits. */
  training({ after = 0, without = undefined, timeoutMs = 120_000 } = {}) {
    const start = this.entries.length;
    const find = () => {
      const commits = this.entries.slice(start).filter(({ event }) => event === "committed");
      const last = commits.at(-1);
      const ranks = commits.filter(({ generation, step }) => generation === last.generation && step === last.step);
      const isWanted = last?.generation > after && ranks.every(({ host }) => host !== without?.name);
      return isWanted && ranks.length === last.worldSize && ranks;
    };
    return until(find, `training after generation ${after}${without ? `, without ${without.name}` : ""}`, timeoutMs);
  }

  /** An agent that hosts the server reaches it over loopback. */
  get hostingNode() {
    return this.nodes.find(({ agent }) => agent.statusPage?.includes("//127.0.0.1:") && isAlive(agent.pid));
  }

  /** Lets the nodes that earlier faults have set aside back in, as an operator would. */
  async readmitAll() {
    const host = this.hostingNode;
    if (!host) return;
    const ctl = (...args) => runCtl([...args, `--endpoint=${host.agent.statusPage}`], ENV, host.enter());
    const status = await ctl("status", "--json");
    const nodes = status.exitCode === 0 ? (JSON.parse(status.stdout).jobs[0]?.setAside ?? []) : [];
    await Promise.all(nodes.map((node) => ctl("readmit", `${node.host}:${node.pid}`)));
  }

  /** Every live process that came from an agent, whoever its parent is now. */
  processes() {
    const isOurs = (pid) => /^\d+$/.test(pid) && readProc(pid, "environ").includes(`CHAOS_FOLDER=${this.folder}`);
    return readdirSync("/proc").filter(isOurs);
  }

  finish() {
    writeFileSync(this.file("stop"), "");
    return Promise.all(this.nodes.map(({ agent }) => agent.exited));
  }
}
