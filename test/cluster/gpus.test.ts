import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { assignGpu, cudaEnvironment, vulkanEnvironment } from "../../src/cluster/gpu-pinning.js";
import { findGpus } from "../../src/cluster/gpus.js";
import { scratchFolder } from "../support/scratch.js";

const [AMD, INTEL, VIRTIO] = ["0x1002", "0x8086", "0x1af4"];
const LAYER = "usr/share/vulkan/implicit_layer.d/VkLayer_MESA_device_select.json";

/** A made-up /proc, /sys and /dev. A hidden GPU has no device file, as in a container that was not given it. */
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
  for (const [i, { address, vendor, hidden, apu, kfdNode, uniqueId = 0n }] of others.entries()) {
    const node = `renderD${128 + i}`;
    write(`sys/devices/pci0000:00/${address}/vendor`, `${vendor}\n`);
    write(`sys/class/drm/${node}/dev`);
    write(`sys/devices/pci0000:00/${address}/hwmon/hwmon${i}/${apu ? "in1_input" : "in0_input"}`);
    const properties = `simd_count 416\ndrm_render_minor ${128 + i}\nunique_id ${uniqueId}\n`;
    if (kfdNode) write(`sys/class/kfd/kfd/topology/nodes/${kfdNode}/properties`, properties);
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

  test("numbers only the GPUs whose device files are there", () => {
    const root = tree({ nvidia: nvidia.with(0, { ...nvidia[0], hidden: true }) });
    expect(findGpus({ root, env: { CUDA_VISIBLE_DEVICES: "1" } })).toEqual([
      { vendor: "nvidia", pciAddress: "0000:48:00.0", cudaIndex: 0, integrated: false },
    ]);
  });

  test("applies HIP's list on top of ROCR's, to AMD GPUs in PCI order if ROCm's driver is absent", () => {
    const amd = ["c3", "03", "83", "43"].map((bus) => ({
      address: `0000:${bus}:00.0`,
      vendor: AMD,
      hidden: bus === "43",
    }));
    const root = tree({ others: [integrated, ...amd] });
    expect(buses(root)).toEqual(["03", "83", "c3"]);
    expect(buses(root, { ROCR_VISIBLE_DEVICES: "1,2", HIP_VISIBLE_DEVICES: "1" })).toEqual(["c3"]);
  });

  test.each([
    [{}, ["83", "03"]],
    [{ ROCR_VISIBLE_DEVICES: "2" }, ["03"]],
    [{ ROCR_VISIBLE_DEVICES: "GPU-00000000000000ab,GPU-F1E2D3C4B5A69788" }, ["03", "83"]],
    [{ ROCR_VISIBLE_DEVICES: "GPU-00000000000000ab,0", HIP_VISIBLE_DEVICES: "1" }, ["83"]],
    [{ HIP_VISIBLE_DEVICES: "1" }, ["c1"]],
  ])("numbers and names AMD's GPUs as ROCm does, and passes over the integrated one, with %j", (env, expected) => {
    const others = [
      { address: "0000:03:00.0", vendor: AMD, kfdNode: 10, uniqueId: 0xabn },
      { address: "0000:83:00.0", vendor: AMD, kfdNode: 2, uniqueId: 0xf1e2d3c4b5a69788n },
      { address: "0000:c1:00.0", vendor: AMD, kfdNode: 3, apu: true },
    ];
    const root = tree({ others, files: ["sys/class/kfd/kfd/topology/nodes/0/properties"] });
    expect(buses(root, env)).toEqual(expected);
  });

  test("knows AMD's integrated GPU, and prefers Intel's discrete one to it", () => {
    const apu = { address: "0000:c1:00.0", vendor: AMD, apu: true };
    expect(findGpus({ root: tree({ others: [apu] }), env: {} })).toMatchObject([{ integrated: true }]);
    expect(buses(tree({ others: [apu, { address: "0000:03:00.0", vendor: INTEL }] }))).toEqual(["03"]);
  });

  test("counts an integrated GPU only if there is no other", () => {
    expect(findGpus({ root: tree({ others: [integrated] }), env: {} })).toMatchObject([{ integrated: true }]);
    expect(buses(tree({ others: [integrated, { address: "0000:03:00.0", vendor: INTEL }] }))).toEqual(["03"]);
  });
});

describe("pinning", () => {
  test("gives identical GPUs to different workers, and leaves CUDA's numbering alone", () => {
    const machine = { root: tree({ nvidia, files: [LAYER] }), env: { CUDA_VISIBLE_DEVICES: "2,1" } };
    const gpus = findGpus(machine);
    const assigned = [0, 1].map((localRank) => assignGpu(gpus, { localRank, localWorldSize: 2, share: false }));
    expect(assigned.map(({ cudaIndex }) => cudaIndex)).toEqual([0, 1]);
    expect(assigned.map((gpu) => vulkanEnvironment(gpu, gpus, machine))).toEqual(
      ["pci-0000_48_00_0", "pci-0000_0b_00_0"].map((DRI_PRIME) => ({
        DRI_PRIME,
        MESA_VK_DEVICE_SELECT_FORCE_DEFAULT_DEVICE: "1",
        MESA_VK_DEVICE_SELECT: "",
      })),
    );
  });

  test("shows each worker only its own MIG slice, as device 0", () => {
    const slices = findGpus({ root: tree({ nvidia }), env: { CUDA_VISIBLE_DEVICES: "MIG-a,MIG-b" } });
    const second = assignGpu(slices, { localRank: 1, localWorldSize: 2, share: false });
    expect([cudaEnvironment(second), second.cudaIndex]).toEqual([{ CUDA_VISIBLE_DEVICES: "MIG-b" }, 0]);
  });

  test("refuses more workers than GPUs, unless they may share", () => {
    const gpus = findGpus({ root: tree({ nvidia }), env: {} });
    expect(() => assignGpu(gpus, { localRank: 0, localWorldSize: 4, share: false })).toThrow(
      /4 workers but only 3 usable GPUs.*TSRUN_SHARE_GPUS=1/,
    );
    expect(assignGpu(gpus, { localRank: 3, localWorldSize: 4, share: true })).toBe(gpus[0]);
  });

  test("refuses several GPUs without the layer that tells them apart", () => {
    const machine = { root: tree({ nvidia }), env: {} };
    const gpus = findGpus(machine);
    expect(() => vulkanEnvironment(gpus[0], gpus, machine)).toThrow(/install mesa-vulkan-drivers/);
    expect(vulkanEnvironment(gpus[0], [gpus[0]], machine).DRI_PRIME).toBe("pci-0000_07_00_0");
  });
});
