import type { RendezvousClient } from "../../rendezvous/client.js";
import type { Agent } from "../agent/agent.js";
import { loadsPythonModule } from "./environment.js";
import { FileTimer } from "./file-timer.js";
import { TorchStoreHost } from "./torch-store-host.js";
import { WarmRestart } from "./warm-restart.js";

/** Gives Python workers what they get from an agent besides monitoring. */
export function attachPython(agent: Agent, client: RendezvousClient, scratchFolder: string): void {
  const { config, log } = agent;
  if (config.env.TORCHELASTIC_ENABLE_FILE_TIMER === "1") new FileTimer(agent, scratchFolder);
  if (!config.command.isNode) new TorchStoreHost(agent, client);
  if (!config.options.warmRestart) return;
  if (config.command.isPython && loadsPythonModule(config)) new WarmRestart(agent);
  else log.warn("--warm-restart has no effect: it needs a Python script or module, without --no-python-monitor");
}
