// Every way of computing a convolution and its gradients, against the sums that define them.
import { describe, expect, test } from "vitest";
import { batchTensors } from "../../../../src/train/engine/compile.js";
import { allocate, Graph, sizeOf } from "../../../../src/train/engine/graph/graph.js";
import { viewOf } from "../../../../src/train/engine/graph/view.js";
import { convolveTransposed } from "../../../../src/train/engine/lower/conv-methods.js";
import { Program } from "../../../../src/train/engine/run/program.js";
import { targetFor } from "../../../../src/train/engine/run/target.js";
import { conv } from "../../../../src/train/engine/tensor/fused/convolution.js";
import { Trace } from "../../../../src/train/engine/tensor/trace.js";
import { compile, grad, jaxOp, lax, Random } from "../../../../src/train/index.js";
import { expectAllClose, floats } from "../arrays.js";

/** `gaps` spreads the images out, as in jax-js's transposed convolution. */
function describeConv({ batch, channels, filters, groups = 1, size, kernel, ...more }) {
  const every = (value) => size.map(() => value);
  const { strides = every(1), dilations = every(1), gaps = every(1), before = every(0), after = before } = more;
  const outputs = size.map((length, axis) => {
    const padded = (length - 1) * gaps[axis] + 1 + before[axis] + after[axis];
    return Math.ceil((padded - (kernel[axis] - 1) * dilations[axis]) / strides[axis]);
  });
  return {
    imageShape: [batch, groups * channels, ...size],
    weightShape: [groups * filters, channels, ...kernel],
    outputShape: [batch, groups * filters, ...outputs],
    ...{ groups, strides, dilations, gaps, padding: before, after },
  };
}

/** Each output position, tap and image position that meet. */
function meetings({ imageShape, weightShape, outputShape, strides, dilations, gaps, padding }) {
  let found = [[0, 0, 0]];
  for (const [axis, stride] of strides.entries()) {
    const [size, taps, outputs] = [imageShape, weightShape, outputShape].map((shape) => shape[axis + 2]);
    const along = [];
    for (let output = 0; output < outputs; output++) {
      for (let tap = 0; tap < taps; tap++) {
        const place = (output * stride + tap * dilations[axis] - padding[axis]) / gaps[axis];
        if (Number.isInteger(place) && place >= 0 && place < size) along.push([output, tap, place]);
      }
    }
    found = found.flatMap(([o, t, i]) =>
      along.map(([output, tap, place]) => [o * outputs + output, t * taps + tap, i * size + place]),
    );
  }
  return found;
}

function byDefinition(geometry, images, weights, seed) {
  const [x, w, g] = [images.data, weights.data, seed.data];
  const [y, dx, dw] = [g, x, w].map(({ length }) => new Float64Array(length));
  const [area, taps, outputs] = [images, weights, seed].map(({ shape }) => sizeOf(shape.slice(2)));
  const [filters, channels] = weights.shape;
  const triples = Int32Array.from(meetings(geometry).flat());
  for (let plane = 0; plane < g.length / outputs; plane++) {
    const [sample, filter] = [Math.floor(plane / filters), plane % filters];
    const firstChannel = sample * images.shape[1] + Math.floor((filter * geometry.groups) / filters) * channels;
    for (let channel = 0; channel < channels; channel++) {
      for (let at = 0; at < triples.length; at += 3) {
        const output = plane * outputs + triples[at];
        const tap = (filter * channels + channel) * taps + triples[at + 1];
        const place = (firstChannel + channel) * area + triples[at + 2];
        y[output] += x[place] * w[tap];
        dx[place] += g[output] * w[tap];
        dw[tap] += g[output] * x[place];
      }
    }
  }
  return { output: { ...seed, data: y }, images: { ...images, data: dx }, weights: { ...weights, data: dw } };
}

async function expectDefinition(geometry, convolve) {
  const inputs = [geometry.imageShape, geometry.weightShape, geometry.outputShape].map(floats);
  const differentiate = (x, w, seed) => {
    const y = convolve(x, w, geometry);
    return [y, ...grad(y, [x, w], seed)];
  };
  const [output, images, weights] = await compile(differentiate, { device: "cpu" })(...inputs);
  expectAllClose({ output, images, weights }, byDefinition(geometry, ...inputs));
}

function throughJax(images, weights, { strides, padding, after, gaps, dilations, groups }) {
  const widths = padding.map((before, axis) => [before, after[axis]]);
  const options = { lhsDilation: gaps, rhsDilation: dilations, featureGroupCount: groups };
  return jaxOp((x, w) => lax.convGeneralDilated(x, w, strides, widths, options), images, weights);
}

function randomConvs(count, mostGap) {
  const random = new Random("convolutions", mostGap);
  const pick = (...choices) => choices[random.integer(choices.length)];
  const draw = () => {
    const axes = pick([0], [0, 1], [0, 1]);
    const each = (min, max) => axes.map(() => min + random.integer(max - min + 1));
    const [channels, filters, groups] = pick(
      [3, 5, 1],
      [7, 2, 1],
      [16, 32, 1],
      [16, 16, 2],
      [1, 1, 16],
      [1, 2, 5],
      [3, 2, 3],
      [5, 6, 2],
      [18, 2, 2],
    );
    const shapes = { batch: pick(1, 3, 16), channels, filters, groups, size: each(2, 9), kernel: each(1, 4) };
    const steps = { strides: each(1, pick(1, 2, 3)), dilations: each(1, pick(1, 3)), gaps: each(1, mostGap) };
    const before = each(0, 3);
    return describeConv({ ...shapes, ...steps, before, after: pick(before, each(0, 3)) });
  };
  return Array.from({ length: 2 * count }, draw)
    .filter(({ outputShape }) => outputShape.every((size) => size > 0))
    .slice(0, count);
}

const NAME = "$imageShape by $weightShape in $groups groups, strides $strides, dilations $dilations, gaps $gaps";

describe("the layers' convolution", () => {
  test.each(randomConvs(70, 1))(NAME, (geometry) => expectDefinition(geometry, conv));

  test.each([
    [
      "blocks with padded edges",
      { batch: 2, channels: 32, filters: 32, size: [3, 18], kernel: [3, 3], before: [2, 1] },
    ],
    [
      "blocks with strides and padded edges",
      { batch: 1, channels: 1, filters: 1, groups: 16, size: [4, 40], kernel: [3, 3], before: [1, 1], strides: [2, 2] },
    ],
    ["patches in several parts", { batch: 5, channels: 20, filters: 17, size: [1300], kernel: [21] }],
    [
      "bands of a small batch",
      { batch: 2, channels: 3, filters: 16, size: [44, 5], kernel: [3, 2], before: [2, 1], strides: [2, 1] },
    ],
    [
      "bands of large images",
      { batch: 15, channels: 1, filters: 16, size: [49, 48], kernel: [3, 2], before: [1, 0], dilations: [2, 1] },
    ],
    ["bands of long lines", { batch: 3, channels: 2, filters: 16, groups: 2, size: [301], kernel: [2], strides: [3] }],
  ])("by %s", (_, settings) => expectDefinition(describeConv(settings), conv));
});

/** These shapes are too large for the definition, so the standard operators stand in for it. */
describe("Winograd's method", () => {
  async function resultsOn(target, geometry) {
    const inputs = [geometry.imageShape, geometry.weightShape, geometry.outputShape].map(floats);
    const trace = new Trace(target);
    const outputs = trace.record(() => {
      const [x, w, seed] = batchTensors(
        trace,
        inputs.map(({ shape }) => ({ shape, dtype: "float32" })),
      );
      const y = conv(x, w, geometry);
      return [y, ...grad(y, [x, w], seed)].map(({ view }) => ({ view, target: allocate(view) }));
    });
    const program = await Program.compile(trace, [outputs]);
    await program.run({ batch: inputs.map(({ data }) => data) });
    const transforms = trace.graph.nodes.filter(({ op }) => op === "Sub" || op === "Gemm").length;
    return { transforms, results: outputs.map(({ view, target }) => ({ shape: view.shape, data: target })) };
  }

  const wide = { channels: 256, filters: 258, kernel: [3, 3] };
  test.each([
    ["large tiles", { ...wide, batch: 24, size: [7, 8], before: [1, 1] }],
    ["small tiles", { ...wide, batch: 16, size: [6, 3], before: [0, 2] }],
    ["rows", { channels: 80, filters: 96, kernel: [3, 3], batch: 16, size: [7, 9], before: [1, 1] }],
    [
      "rows of bands",
      { channels: 96, filters: 96, groups: 2, kernel: [3, 4], batch: 4, size: [30, 8], before: [2, 1] },
    ],
  ])("on %s", async (_, settings) => {
    const cpu = await targetFor("cpu");
    const [fast, plain] = [
      await resultsOn(cpu, describeConv(settings)),
      await resultsOn({ ...cpu, channelBlock: 0 }, describeConv(settings)),
    ];
    expectAllClose(fast.results, plain.results);
    expect(fast.transforms > plain.transforms).toBe(cpu.channelBlock > 0);
  });
});

describe("jax-js's convolution", () => {
  test.each([...randomConvs(12, 1), ...randomConvs(24, 2)])(NAME, (geometry) => expectDefinition(geometry, throughJax));
});

test("no convolution operator gets unequal pads, which CUDA would hand to the CPU", () => {
  const graph = new Graph();
  for (const geometry of randomConvs(70, 1)) {
    const [outputs, weights] = [geometry.outputShape, geometry.weightShape].map((shape) =>
      viewOf(graph.input({ shape, dtype: "float32" })),
    );
    convolveTransposed(graph, outputs, weights, geometry);
  }
  const padded = graph.nodes.filter(({ attributes }) => attributes.pads?.some((width) => width > 0));
  expect(new Set(padded.map(({ op }) => op))).toEqual(new Set(["Conv", "ConvTranspose"]));
  for (const { pads } of padded.map(({ attributes }) => attributes)) {
    expect(pads.slice(0, pads.length / 2)).toEqual(pads.slice(pads.length / 2));
  }
});
