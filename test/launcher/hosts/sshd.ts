import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startNetwork } from "../../deploy/support/hosts.js";
import { findProgram } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { Program, startTsrun, writeScript } from "../../support/tsrun.js";

/**
 * Hosts `a` and `b` with a real sshd each, and a third from which `start` runs tsrun in `work`. Only ssh's own
 * configuration knows their names. `quiet` is an address at which nothing answers.
 */
export async function startSshHosts() {
  const [a, b, login] = await startNetwork({ "host-a": "", "host-b": "", login: "" });
  const folder = scratchFolder();
  const file = (name) => join(folder, name);
  for (const key of ["host", "user"]) execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", file(key)]);
  writeFileSync(
    file("sshd_config"),
    `HostKey ${file("host")}\nAuthorizedKeysFile ${file("user.pub")}\nStrictModes no\nUsePAM no\nPidFile none\nSetEnv HOME=${folder}\n`,
  );
  writeFileSync(file(".bashrc"), "echo a greeting from the login script\n");
  const aliases = Object.entries({ "a node1": 1, "b node2 node3": 2, quiet: 9 }).map(
    ([name, last]) => `Host ${name}\nHostName 192.0.2.${last}\n`,
  );
  const common = `IdentityFile ${file("user")}\nUserKnownHostsFile /dev/null\nStrictHostKeyChecking no\nLogLevel ERROR\n`;
  writeFileSync(file("ssh_config"), common + aliases.join(""));
  mkdirSync(file("bin"));
  writeScript("ssh", `#!/bin/sh\nexec ${findProgram("ssh")} -F ${file("ssh_config")} "$@"\n`, file("bin"));
  const run = 'mount -t tmpfs none /run && mkdir /run/sshd && exec "$0" -D -e -f "$1"';
  const daemons = [a, b].map(
    (host) => new Program([...host.enter(), "sh", "-c", run, findProgram("sshd"), file("sshd_config")]),
  );
  await Promise.all(daemons.map((daemon) => daemon.waitFor("Server listening")));

  const work = join(folder, "it's $(here)");
  mkdirSync(work);
  const PATH = `${file("bin")}:${process.env.PATH}`;
  const start = (args, env = {}) => startTsrun(args, { wrapper: login.enter(work), env: { PATH, ...env } });
  return { a, b, login, work, start, PATH };
}
