// Runs before the script in every Node worker. It is bundled as CommonJS, so it can have no top-level await.
import { agentChannel } from "../../rendezvous/agent-channel/client.js";
import { watchdog } from "../../rendezvous/agent-channel/watchdog.js";
import { recordUncaughtErrors } from "./record-errors.js";

// The script's threads and forks inherit `--require`, but not the channel.
const channel = agentChannel();

if (channel.connected) {
  // A listener keeps SIGUSR1 from opening the debugger and SIGUSR2 from ending the process.
  for (const signal of ["SIGUSR1", "SIGUSR2"]) process.on(signal, () => {});
  recordUncaughtErrors();
  process.on("exit", (code) => {
    const exitCode = code & 0xff;
    if (exitCode !== 0) channel.send({ type: "failing", exitCode, time: Date.now() });
  });
  for (const name of ["stdout", "stderr"] as const) makeBlocking(name);
  channel.send({ type: "started" });
  watchdog();
}

/** Node queues what a full pipe will not take, without limit, and drops the queue on `process.exit()`. */
function makeBlocking(name: "stdout" | "stderr"): void {
  const descriptor = Object.getOwnPropertyDescriptor(process, name)!;
  const get = (): unknown => {
    Object.defineProperty(process, name, descriptor);
    const stream = process[name] as { _handle?: { setBlocking?(blocking: boolean): void } };
    stream._handle?.setBlocking?.(true);
    return stream;
  };
  Object.defineProperty(process, name, { ...descriptor, get });
}
