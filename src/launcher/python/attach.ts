import { readFileSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { orNothing } from "../../common/errors.js";
import type { RendezvousClient } from "../../rendezvous/client.js";
import type { Agent } from "../agent/agent.js";
import type { Config } from "../options/config.js";
import { loadsPythonModule } from "./environment.js";
import { FileTimer } from "./file-timer.js";
import { TorchStoreHost } from "./torch-store-host.js";
import { WarmRestart } from "./warm-restart.js";

const MAX_SCRIPT_BYTES = 2 ** 20;

/** Gives Python workers what they get from an agent besides monitoring. */
export function attachPython(agent: Agent, client: RendezvousClient, scratchFolder: string): void {
  const { config, log } = agent;
  if (config.env.TORCHELASTIC_ENABLE_FILE_TIMER === "1") new FileTimer(agent, scratchFolder);
  if (!config.command.isNode) new TorchStoreHost(agent, client);
  if (missesLocalRank(config)) {
    log.warn("the script has a --local-rank argument and does not mention LOCAL_RANK; it may need --local-rank-arg");
  }
  if (!config.options.warmRestart) return;
  if (config.command.isPython && loadsPythonModule(config)) new WarmRestart(agent);
  else log.warn("--warm-restart has no effect: it needs a Python script or module, without --no-python-monitor");
}

/** A script for `torch.distributed.launch` whose argument has a default does not fail: all its ranks take GPU 0. */
function missesLocalRank({ command, options, cwd, workers }: Config): boolean {
  const isGiven = options.localRankArg || options.args?.some((arg) => /^--local[-_]rank/.test(arg));
  if (!command.isPython || options.module || workers === 1 || isGiven) return false;
  const script = resolve(cwd, options.entrypoint ?? "");
  const stats = orNothing(() => statSync(script));
  const source =
    (stats?.isFile() && stats.size <= MAX_SCRIPT_BYTES && orNothing(() => readFileSync(script, "utf8"))) || "";
  return /add_argument\(\s*["']--local[-_]rank["']/.test(source) && !source.includes("LOCAL_RANK");
}
