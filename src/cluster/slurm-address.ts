import { lookup } from "node:dns/promises";
import { within } from "../common/deadline.js";
import { codeOf, messageOf } from "../common/errors.js";
import { type SlurmStep, withHostSuffix } from "./slurm.js";

const DNS_TIMEOUT_MS = 5000;
const SCONTROL_TIMEOUT_MS = 30_000;

export interface NodeLookup {
  env: NodeJS.ProcessEnv;
  /** Defaults to `TSRUN_HOST_SUFFIX`. */
  hostSuffix?: string | undefined;
  signal?: AbortSignal | undefined;
}

/** The name or address by which every task can reach the step's first node. */
export async function firstNodeAddress(step: SlurmStep, options: NodeLookup): Promise<string> {
  const { env, hostSuffix = env.TSRUN_HOST_SUFFIX ?? "", signal } = options;
  const node = step.nodes[0]!;
  const name = withHostSuffix(node, hostSuffix);
  if (await isKnown(name, signal)) return name;

  const details = await showNode(node, options);
  if (hostSuffix === "") return details.address;
  // Falling back on the node's ordinary address would put the job on the slow network without a word.
  const alias = withHostSuffix(details.hostName, hostSuffix);
  if (await isKnown(alias, signal)) return alias;
  throw new Error(
    `cannot find the address of ${name}, which is Slurm's node ${node} with the host suffix ${hostSuffix}; ` +
      "correct --host-suffix (TSRUN_HOST_SUFFIX), or use --network-interface",
  );
}

async function isKnown(name: string, signal: AbortSignal | undefined): Promise<boolean> {
  try {
    await within(lookup(name), name, { timeoutMs: DNS_TIMEOUT_MS, signal });
    return true;
  } catch {
    signal?.throwIfAborted();
    return false;
  }
}

async function showNode(node: string, { env, signal }: NodeLookup): Promise<{ address: string; hostName: string }> {
  try {
    const { execa } = await import("execa");
    const limits = { cancelSignal: signal, timeout: SCONTROL_TIMEOUT_MS, cleanup: false };
    const { stdout } = await execa("scontrol", ["show", "node", node], {
      ...limits,
      env,
      extendEnv: false,
      stdin: "ignore",
    });
    const [address, hostName] = [/\bNodeAddr=(\S+)/, /\bNodeHostName=(\S+)/].map((field) => field.exec(stdout)?.[1]);
    if (address === undefined) throw new Error("it shows no NodeAddr");
    return { address, hostName: hostName ?? node };
  } catch (error) {
    signal?.throwIfAborted();
    const cause = codeOf(error) === "ENOENT" ? "it is not on the PATH" : messageOf(error).trim().replace(/\n+/g, ": ");
    throw new Error(
      `Slurm's node ${node} is not in DNS, and scontrol could not give its address (${cause}); ` +
        "give the address with --master-addr, or as MASTER_ADDR to tasks without tsrun",
    );
  }
}
