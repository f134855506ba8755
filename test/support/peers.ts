import { existsSync, readdirSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { describe, test } from "vitest";
import { packageFile } from "../../src/package-file.js";

/** The interpreter that has PyTorch: `.ci/run` makes this environment. */
export const python = process.env.TSRUN_PEER_PYTHON ?? packageFile(".venv/bin/python");
/** A file of another Node or package manager, which `.ci/install-peers` installs. */
export const peerPackage = (path) => packageFile(`.peers/node_modules/${path}`);
export const fullFashionMnist = "/usr/share/datasets/fashion-mnist";
export const swiftShaderIcd = "/usr/lib/chromium/vk_swiftshader_icd.json";

export function findProgram(name) {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin", "/sbin"];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** Python 3.9, the oldest that tsrun's module supports, where pyenv has it. Debian 12 has no package of it. */
function findOldestPython() {
  const folder = join(homedir(), ".pyenv/versions");
  const version = existsSync(folder) && readdirSync(folder).find((name) => name.startsWith("3.9."));
  return version ? join(folder, version, "bin/python") : python;
}
export const oldestPython = process.env.TSRUN_PEER_PYTHON39 ?? findOldestPython();

const hasPrograms = (...names) => names.every(findProgram);

const isPresent = {
  pytorch: () => existsSync(python),
  openmpi: () => hasPrograms("mpirun"),
  mpich: () => hasPrograms("mpirun.mpich"),
  ssh: () => hasPrograms("ssh", "ssh-keygen", "sshd"),
  tmux: () => hasPrograms("tmux"),
  numactl: () => hasPrograms("numactl"),
  slurm: () => hasPrograms("slurmctld", "slurmd", "srun", "sbatch", "munged"),
  etcd: () => hasPrograms("etcd"),
  chromium: () => hasPrograms("chromium"),
  swiftshader: () => existsSync(swiftShaderIcd),
  compiler: () => hasPrograms("cc"),
  openssl: () => hasPrograms("openssl"),
  namespaces: () => hasPrograms("ip", "nft", "unshare", "nsenter"),
  tini: () => hasPrograms("tini", "setpriv"),
  "fashion-mnist": () => existsSync(fullFashionMnist),
  "package-managers": () => existsSync(peerPackage("npm12")),
  // Only CI may count on reaching it.
  registry: () => process.env.TSRUN_REQUIRE_PEERS === "1",
  root: () => process.getuid?.() === 0,
};

/** A suite that needs outside peers: skipped by name without them, but a failure under TSRUN_REQUIRE_PEERS=1. */
export function describeWith(peers: (keyof typeof isPresent)[], name, body) {
  const missing = peers.filter((peer) => !isPresent[peer]()).join(", ");
  if (!missing) return describe(name, body);
  if (process.env.TSRUN_REQUIRE_PEERS !== "1") return describe.skip(`${name} (needs ${missing})`, body);
  test(name, () => {
    throw new Error(`this suite must run here, but needs ${missing}`);
  });
}
