import { fromBfloat16, fromFloat16, toBfloat16, toFloat16 } from "../../src/worker/half-precision.js";
import { halfValue, nearestHalf } from "./collectives/reference.js";

test.each([
  ["float16", fromFloat16, toFloat16],
  ["bfloat16", fromBfloat16, toBfloat16],
])("%s: every value converts both ways, and ties round to even", (type, from, to) => {
  const wrong = [];
  for (let bits = 0; bits < 0x10000; bits++) {
    const value = halfValue(type, bits);
    if (!Object.is(from(bits), value) || (!Number.isNaN(value) && to(value) !== bits)) wrong.push(bits);
    const tie = Math.fround((value + halfValue(type, (bits + 1) & 0xffff)) / 2);
    if (bits % 7 === 0 && to(tie) !== nearestHalf(type, tie)) wrong.push(tie);
  }
  expect(wrong).toEqual([]);
});

import { expect, test } from "vitest";
import {
  fromBfloat16Array,
  fromFloat16Array,
  toBfloat16Array,
  toFloat16Array,
} from "../../src/worker/half-precision.js";

const formats = [
  {
    name: "float16",
    narrow: toFloat16Array,
    widen: fromFloat16Array,
    one: 0x3c00,
    infinity: 0x7c00,
    smallest: 2 ** -24,
  },
  {
    name: "bfloat16",
    narrow: toBfloat16Array,
    widen: fromBfloat16Array,
    one: 0x3f80,
    infinity: 0x7f80,
    smallest: 2 ** -133,
  },
];

test.each(formats)("$name keeps all its values, and rounds between them to the nearest or even", (format) => {
  const { narrow, widen, one, infinity, smallest } = format;
  const all = new Float32Array(2 ** 16);
  widen(Uint16Array.from(all.keys()), all);
  expect([all[1], all[one], all[one | 0x8000], all[infinity]]).toEqual([smallest, 1, -1, Number.POSITIVE_INFINITY]);

  const [halves, back] = [new Uint16Array(all.length), new Float32Array(all.length)];
  narrow(all, halves);
  widen(halves, back);
  expect(back.findIndex((value, i) => !Object.is(value, all[i]))).toBe(-1);

  const gapAbove = (half) => (half === infinity - 1 ? all[half] - all[half - 1] : all[half + 1] - all[half]);
  for (const [share, expected] of [
    [0.49, (half) => half],
    [0.5, (half) => half + (half & 1)],
    [0.51, (half) => half + 1],
  ]) {
    narrow(
      all.subarray(0, infinity).map((value, half) => value + share * gapAbove(half)),
      halves,
    );
    expect(halves.subarray(0, infinity).findIndex((rounded, half) => rounded !== expected(half))).toBe(-1);
  }
});
