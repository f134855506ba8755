import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { assignGpu, vulkanEnvironment } from "../../src/cluster/gpu-pinning.js";
import { findGpus } from "../../src/cluster/gpus.js";
import { scratchFolder } from "../support/scratch.js";

const [AMD, INTEL, VIRTIO] = ["0x1002", "0x8086", "0x1af4"];
const LAYER = "usr/share/vulkan/implicit_layer.d/VkLayer_MESA_device_select.json";

/** A made-up /proc, /sys and /dev. A hidden card has no device file, as in a container that was not given it. */
function tree({ nvidia = [], others = [], files = [] }) {
  const root = scratchFolder();
  const write = (path, text = "") => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  };
  for (const { address, minor, uuid, hidden } of nvidia) {
    const information = `Model: \t\t NVIDIA L4\nGPU UUID: \t ${uuid}\nBus Location: \t ${address}\nDevice Minor: \t ${minor}\n`;
    write(`proc/driver/nvidia/gpus/${address}/information`, information);
    if (!hidden) write(`dev/nvidia${minor}`);
  }
  for (const [i, { address, vendor, hidden }] of others.entries()) {
    const node = `renderD${128 + i}`;
    write(`sys/devices/pci0000:00/${address}/vendor`, `${vendor}\n`);
    write(`sys/class/drm/${node}/dev`);
    symlinkSync(`../../../devices/pci0000:00/${address}`, join(root, `sys/class/drm/${node}/device`));
    if (!hidden) write(`dev/dri/${node}`);
  }
  for (const path of files) write(path);
  return root;
}

const nvidia = [
  { address: "0000:07:00.0", minor: 2, uuid: "GPU-aa11" },
  { address: "0000:0b:00.0", minor: 0, uuid: "GPU-aa22" },
  { address: "0000:48:00.0", minor: 1, uuid: "GPU-bb33" },
];
const integrated = { address: "0000:00:02.0", vendor: INTEL };
const buses = (root, env = {}) => findGpus({ root, env }).map(({ pciAddress }) => pciAddress?.slice(5, 7));

describe("findGpus", () => {
  test("finds none on a bare machine, or one with only a virtual display", () => {
    expect(buses(tree({}), { CUDA_VISIBLE_DEVICES: "0,1" })).toEqual([]);
    expect(buses(tree({ others: [{ address: "0000:00:01.0", vendor: VIRTIO }] }))).toEqual([]);
  });

  test.each([
    [undefined, ["07", "0b", "48"]],
    ["2,0", ["48", "07"]],
    ["0, 2,-1,1", ["07", "48"]],
    ["1,7,0", ["0b"]],
    ["GPU-bb,GPU-aa22", ["48", "0b"]],
    ["GPU-aa", []],
    ["MIG-1,MIG-2", [undefined, undefined]],
    ["", []],
  ])("follows CUDA_VISIBLE_DEVICES=%s", (list, expected) => {
    expect(buses(tree({ nvidia, others: [integrated] }), { CUDA_VISIBLE_DEVICES: list })).toEqual(expected);
  });

  test("numbers only the cards whose device files are there", () => {
    const root = tree({ nvidia: nvidia.with(0, { ...nvidia[0], hidden: true }) });
    expect(findGpus({ root, env: { CUDA_VISIBLE_DEVICES: "1" } })).toEqual([
      { vendor: "nvidia", pciAddress: "0000:48:00.0", cudaIndex: 0, integrated: false },
    ]);
  });

  test("applies HIP's list on top of ROCR's, to AMD cards in PCI order", () => {
    const amd = ["c3", "03", "83", "43"].map((bus) => ({
      address: `0000:${bus}:00.0`,
      vendor: AMD,
      hidden: bus === "43",
    }));
    const root = tree({ others: [integrated, ...amd] });
    expect(buses(root)).toEqual(["03", "83", "c3"]);
    expect(buses(root, { ROCR_VISIBLE_DEVICES: "1,2", HIP_VISIBLE_DEVICES: "1" })).toEqual(["c3"]);
  });

  test("counts an integrated GPU only if there is no other", () => {
    expect(findGpus({ root: tree({ others: [integrated] }), env: {} })).toMatchObject([{ integrated: true }]);
    expect(buses(tree({ others: [integrated, { address: "0000:03:00.0", vendor: INTEL }] }))).toEqual(["03"]);
  });
});

describe("pinning", () => {
  test("gives identical cards to different workers, and leaves CUDA's numbering alone", () => {
    const machine = { root: tree({ nvidia, files: [LAYER] }), env: { CUDA_VISIBLE_DEVICES: "2,1" } };
    const cards = findGpus(machine);
    const assigned = [0, 1].map((localRank) => assignGpu(cards, { localRank, localWorldSize: 2, share: false }));
    expect(assigned.map(({ cudaIndex }) => cudaIndex)).toEqual([0, 1]);
    expect(assigned.map((card) => vulkanEnvironment(card, cards, machine))).toEqual(
      ["pci-0000_48_00_0", "pci-0000_0b_00_0"].map((DRI_PRIME) => ({
        DRI_PRIME,
        MESA_VK_DEVICE_SELECT_FORCE_DEFAULT_DEVICE: "1",
        MESA_VK_DEVICE_SELECT: "",
      })),
    );
  });

  test("refuses more workers than cards, unless they may share", () => {
    const cards = findGpus({ root: tree({ nvidia }), env: {} });
    expect(() => assignGpu(cards, { localRank: 0, localWorldSize: 4, share: false })).toThrow(
      /4 workers but only 3 usable GPUs.*TSRUN_SHARE_GPUS=1/,
    );
    expect(assignGpu(cards, { localRank: 3, localWorldSize: 4, share: true })).toBe(cards[0]);
  });

  test("refuses several cards without the layer that tells them apart", () => {
    const machine = { root: tree({ nvidia }), env: {} };
    const cards = findGpus(machine);
    expect(() => vulkanEnvironment(cards[0], cards, machine)).toThrow(/install mesa-vulkan-drivers/);
    expect(vulkanEnvironment(cards[0], [cards[0]], machine).DRI_PRIME).toBe("pci-0000_07_00_0");
  });
});
