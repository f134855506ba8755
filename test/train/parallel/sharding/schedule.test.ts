import { expect, test } from "vitest";
import { Random } from "../../../../src/train/index.js";
import { shardCountFor } from "../../../../src/train/parallel/sharding/blocks.js";
import { FENCE, mergeSchedules } from "../../../../src/train/parallel/sharding/schedule.js";

test("schedules share what they have in common", () => {
  expect(mergeSchedules([[..."abcd"], [], [..."axcd"], [..."abcd"]]).join("")).toBe("abxcd");
});

test("between any two fences, a merged schedule has each rank's transfers in order", () => {
  const random = new Random(0);
  const stretchesOf = (schedule) => schedule.join("").split(FENCE);
  for (let round = 0; round < 200; round++) {
    const draw = () => Array.from({ length: random.integer(12) }, () => ["A", "B", "C", "D", FENCE][random.integer(5)]);
    const schedules = [draw(), draw(), draw()];
    const merged = stretchesOf(mergeSchedules(schedules));
    expect(merged.length).toBe(Math.max(...schedules.map((schedule) => stretchesOf(schedule).length)));
    for (const schedule of schedules) {
      for (const [index, stretch] of stretchesOf(schedule).entries()) {
        expect(merged[index]).toMatch(new RegExp([...stretch].join(".*")));
      }
    }
  }
});

test("a job that shardGroupSize no longer divides takes the next size that does", () => {
  expect([8, 7, 6, 3].map((worldSize) => shardCountFor(worldSize, 4))).toEqual([4, 7, 6, 3]);
});
