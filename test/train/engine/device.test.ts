import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { gpuDevicesFor, selectDeviceOn } from "../../../src/train/engine/device.js";
import { threadCount } from "../../../src/train/engine/run/runtime.js";
import { scratchFolder } from "../../support/scratch.js";

/** A made-up node with one NVIDIA card and two workers. */
function crowdedNode(env = {}) {
  const root = scratchFolder();
  const card = join(root, "proc/driver/nvidia/gpus/0000:07:00.0");
  for (const folder of [card, join(root, "dev")]) mkdirSync(folder, { recursive: true });
  writeFileSync(join(card, "information"), "Device Minor: 0\n");
  writeFileSync(join(root, "dev/nvidia0"), "");
  return { root, env: { LOCAL_RANK: "0", LOCAL_WORLD_SIZE: "2", ...env } };
}

test("auto prefers a real card", () => {
  expect(gpuDevicesFor("auto", [])).toEqual([]);
  expect(gpuDevicesFor("auto", [{ vendor: "amd" }])).toEqual(["webgpu"]);
  expect(gpuDevicesFor("auto", [{ vendor: "nvidia" }])).toEqual(["cuda", "webgpu"]);
});

test.each(["webgpu", "cuda"])("more workers than cards is refused on %s", async (device) => {
  await expect(selectDeviceOn(device, crowdedNode())).rejects.toThrow("2 workers but only 1 usable GPU");
});

test("workers that may share a card are pinned to it", async () => {
  const machine = crowdedNode({ LOCAL_RANK: "1", TSRUN_SHARE_GPUS: "1" });
  // Whether it then opens depends on this machine's drivers.
  await selectDeviceOn("webgpu", machine).catch(() => {});
  expect(machine.env.DRI_PRIME).toBe("pci-0000_07_00_0");
});

test("auto says once why it passes over a card", async () => {
  const notices = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => notices.mockRestore());
  expect(await selectDeviceOn("auto", crowdedNode())).toBe("cpu");
  expect(notices.mock.calls).toEqual([[expect.stringContaining("TSRUN_SHARE_GPUS=1")]]);
});

test("an unknown device lists the known ones", async () => {
  await expect(selectDeviceOn("gpu", crowdedNode())).rejects.toThrow("choose from auto, cpu, webgpu, cuda");
});

test.each([
  [{}, 8],
  [{ LOCAL_WORLD_SIZE: "3" }, 2],
  [{ LOCAL_WORLD_SIZE: "16" }, 1],
  [{ LOCAL_WORLD_SIZE: "8", OMP_NUM_THREADS: "4,2" }, 4],
  [{ OMP_NUM_THREADS: "many" }, 8],
])("eight cores under %j give %i threads", (env, threads) => {
  expect(threadCount(env, 8)).toBe(threads);
});
