// Stands in for a container engine: replays the Dockerfile in clean folders, with this machine as the base image.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, mkdirSync, readFileSync, statSync } from "node:fs";
import { basename, dirname, join, posix, relative } from "node:path";
import { packageFile } from "../../../src/package-file.js";
import { Program } from "../../support/tsrun.js";

interface Stage {
  root: string;
  workdir: string;
  packages: string[];
  user?: string[];
  entrypoint?: string[];
  command?: string[];
}

const meaningfulLines = (file) =>
  readFileSync(packageFile(file), "utf8")
    .replaceAll("\\\n", "")
    .split("\n")
    .filter((line) => line.trim() !== "" && !line.startsWith("#"));

/** Moves every absolute path in a command or an argument under `root`. */
const under = (root, text) => text.replace(/(?<=^|[\s=])\//g, `${root}/`);

/** As in Docker, the last rule that matches decides. Ours are `*` and plain paths. */
function isInContext(path, rules) {
  const matches = (rule) => rule === "*" || `${path}/`.startsWith(`${rule.replace("!", "")}/`);
  return path === "" || (rules.findLast(matches)?.startsWith("!") ?? true);
}

function copy(stage, stages, words) {
  const from = /^--from=(.*)/.exec(words[0])?.[1];
  const [source, rules] = from ? [stages[from].root, []] : [packageFile("."), meaningfulLines(".dockerignore")];
  const target = join(stage.root, posix.resolve(stage.workdir, words.at(-1)));
  for (const path of words.slice(from ? 1 : 0, -1).map((word) => join(source, word))) {
    const filter = (file) => isInContext(relative(source, file), rules);
    const destination = statSync(path).isDirectory() ? target : join(target, basename(path));
    cpSync(path, destination, { recursive: true, verbatimSymlinks: true, filter });
  }
}

function run(stage, command) {
  const packages = /apt-get install((?: +[\w.+-]+)+)/.exec(command)?.[1].trim().split(/ +/);
  if (packages) {
    stage.packages.push(...packages.filter((word) => !word.startsWith("-")));
    return;
  }
  // The settings that `npm test` exports would point the build at the checkout. `npm ci` has filled npm's cache.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^(npm_(?!config_)|npm_config_local_prefix|NODE_ENV|INIT_CWD)/.test(name),
  );
  const env = { ...Object.fromEntries(inherited), npm_config_prefer_offline: "true" };
  execFileSync("sh", ["-c", under(stage.root, command)], { cwd: join(stage.root, stage.workdir), env, stdio: "pipe" });
}

/** Returns the last stage. Debian packages are listed in it, not installed. */
export function replayDockerfile(folder) {
  chmodSync(folder, 0o755);
  const stages = {};
  let stage: Stage;
  for (const line of meaningfulLines("Dockerfile")) {
    const [instruction, ...words] = line.split(/\s+/);
    const text = words.join(" ");
    if (instruction === "FROM") {
      const name = words[2] ?? "image";
      stage = stages[name] = { root: join(folder, name), workdir: "/", packages: [] };
    } else if (instruction === "WORKDIR") {
      stage.workdir = text;
      mkdirSync(join(stage.root, text), { recursive: true });
    } else if (instruction === "COPY") copy(stage, stages, words);
    else if (instruction === "RUN") run(stage, text);
    else if (instruction === "USER") stage.user = text.split(":");
    else if (instruction === "ENTRYPOINT") stage.entrypoint = JSON.parse(text);
    else if (instruction === "CMD") stage.command = JSON.parse(text);
    else if (!["ARG", "ENV", "EXPOSE"].includes(instruction)) throw new Error(`cannot replay: ${line}`);
  }
  // The base image has Node here, where the image's user can run it.
  cpSync(process.execPath, join(stage.root, "usr/local/bin/node"));
  return stage;
}

/** Runs the entry point on `host` as PID 1 and as the image's user, with nothing in its environment but `env`. */
export function startContainer(image, host, { args = image.command, env = {} } = {}) {
  const { root, workdir, user, entrypoint } = image;
  const variables = { PATH: `${root}/usr/local/bin:/usr/bin:/bin`, HOME: join(dirname(root), "read-only"), ...env };
  const container = new Program([
    ...host.enter(join(root, workdir)),
    ...["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"],
    ...["setpriv", `--reuid=${user[0]}`, `--regid=${user[1]}`, "--clear-groups", "--pdeathsig=keep"],
    ...["env", "-i", ...Object.entries(variables).map(([name, value]) => `${name}=${value}`)],
    ...entrypoint,
    ...args.map((argument) => under(root, argument)),
  ]);
  const firstPid = () => Number(execFileSync("pgrep", ["-P", `${container.pid}`], { encoding: "utf8" }));
  /** As `docker stop` does. */
  return Object.assign(container, { stop: () => process.kill(firstPid(), "SIGTERM") });
}
