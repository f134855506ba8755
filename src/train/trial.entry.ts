// `tsrunctl doctor` runs this to try one thing as a worker would. It prints the result, or fails with the cause.

import { parseEndpoint } from "../common/endpoint.js";
import { messageOf } from "../common/errors.js";
import type { Addon } from "../worker/transport/addon.js";

const TRIALS: Record<string, (argument: string) => Promise<string>> = {
  async engine() {
    const { compile } = await import("./engine/compile.js");
    const { loadRuntime } = await import("./engine/run/runtime.js");
    const { data } = await compile((x) => x.mul(x), { device: "cpu" })({ data: Float32Array.of(3), shape: [1] });
    if (data[0] !== 9) throw new Error(`it says that 3 × 3 is ${data[0]}`);
    return loadRuntime().native ? "native" : "wasm";
  },
  async device() {
    return (await import("./engine/device.js")).selectDevice("auto");
  },
  async addon() {
    const { addon, problem } = (await import("../worker/addon.js")).loadAddon<Addon>();
    if (!addon) throw new Error(problem);
    return addon.vectorInstructions;
  },
  async address(endpoint) {
    const { findOwnAddress } = await import("../worker/setup/addresses.js");
    const { readEnvironment } = await import("../worker/setup/environment.js");
    return (await findOwnAddress({ ...readEnvironment({}), store: parseEndpoint(endpoint) })).advertise;
  },
};

const [trial, argument] = process.argv.slice(2) as [string, string];
try {
  console.log(await TRIALS[trial]!(argument));
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
