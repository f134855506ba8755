import { readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import type { CommandModule } from "yargs";
import { findGpus } from "../../../cluster/gpus.js";
import { messageOf } from "../../../common/errors.js";
import { packageFile } from "../../../package-file.js";
import { parseTarget, type StatusTarget } from "../status/fetch-status.js";
import { alignColumns, printable } from "../table.js";
import { type Finding, fail } from "./finding.js";
import { checkAddress, checkEndpoint } from "./network-checks.js";
import { checkNode, checkOpenFiles, checkSharedMemory, checkTemporaryFolder } from "./system-checks.js";
import { checkAddon, checkEngine, checkGpus } from "./worker-checks.js";

interface DoctorArguments {
  endpoint: StatusTarget | undefined;
  "local-addr": string | undefined;
  json: boolean | undefined;
}

export const doctorCommand: CommandModule<object, DoctorArguments> = {
  command: "doctor",
  describe: "Check this node before a long job",
  builder: (yargs) =>
    yargs
      .option("endpoint", {
        describe: "HOST:PORT of a running server, to check that it answers and takes TSRUN_TOKEN",
        type: "string",
        requiresArg: true,
        coerce: (text: string) => parseTarget(text, process.env),
      })
      .option("local-addr", { describe: "The job's --local-addr, if it has one", type: "string", requiresArg: true })
      .option("json", { describe: "Print JSON", type: "boolean" })
      .epilog("It exits with 1 if a check fails. A warning means that jobs run, but more slowly or only if small."),
  handler: async (options) => {
    const checks = await runChecks(options);
    const rows = checks.flatMap((check) => [
      [check.status === "fail" ? "FAIL" : check.status, check.name, check.detail],
      ...(check.status === "ok" ? [] : [["", "", `to fix: ${check.remedy}`]]),
    ]);
    console.log(options.json ? JSON.stringify({ checks }, null, 2) : alignColumns(rows).map(printable).join("\n"));
    if (checks.some(({ status }) => status === "fail")) process.exitCode = 1;
  },
};

function runChecks({ endpoint, "local-addr": localAddr }: DoctorArguments): Promise<({ name: string } & Finding)[]> {
  const { engines } = JSON.parse(readFileSync(packageFile("package.json"), "utf8"));
  const checks: Record<string, () => Finding | Promise<Finding>> = {
    "Node version": () => checkNode(process.versions.node, engines.node),
    engine: checkEngine,
    GPUs: () => checkGpus(findGpus()),
    addon: () => checkAddon(process.env.TSRUN_TRANSPORT === "shm"),
    "shared memory": checkSharedMemory,
    "temporary folder": () => checkTemporaryFolder(tmpdir()),
    "open files": checkOpenFiles,
    address: () => checkAddress(endpoint, localAddr),
    ...(endpoint && { endpoint: () => checkEndpoint(endpoint) }),
  };
  const unchecked = (error: unknown): Finding =>
    fail(`the check could not run: ${messageOf(error)}`, "mend the other checks, then try again");
  return Promise.all(
    Object.entries(checks).map(async ([name, check]) => ({
      name,
      ...(await (async () => check())().catch(unchecked)),
    })),
  );
}
