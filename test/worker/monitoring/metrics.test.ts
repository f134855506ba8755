import { spawn } from "node:child_process";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { packageFile } from "../../../src/package-file.js";
import { reportMetrics } from "../../../src/worker/monitoring/metrics.js";
import { viewerOf } from "../../launcher/monitoring/support.js";
import { shell } from "../../launcher/support.js";
import { startTsrun, writeScript } from "../../support/tsrun.js";

function startReporting(body) {
  const source = `import { reportMetrics } from ${JSON.stringify(packageFile("dist/worker.js"))};\n${body}`;
  return startTsrun([writeScript("report.mjs", source)]);
}

test("outside tsrun it only checks its argument", () => {
  reportMetrics({ loss: 1 });
  expect(() => reportMetrics({ loss: "1" })).toThrow('"loss" must be a number, but its type is string');
  expect(() => reportMetrics({ loss: 1 }, 200)).toThrow("takes no more arguments");
  expect(() => reportMetrics(0.5)).toThrow("takes an object of numbers");
});

test("reports get through from a loop that never yields", async () => {
  const { jobWhere } = await viewerOf(startReporting("for (let step = 0; ; step++) reportMetrics({ step });"));
  const { metrics } = await jobWhere((job) => job.metrics.step > 0, "a later step");
  expect(Object.keys(metrics)).toEqual(["step"]);
});

test("the last of a burst arrives, NaN included, and names over the limits are dropped with one warning", async () => {
  const agent = startReporting(`
    reportMetrics({ loss: 1, ["x".repeat(65)]: 1 });
    for (let index = 0; index < 1000; index++) reportMetrics({ ["name" + index]: index });
    reportMetrics({ loss: NaN });
    setInterval(() => {}, 1000);`);
  const { metrics } = await (await viewerOf(agent)).jobWhere((job) => job.metrics.loss === "NaN", "the last report");
  expect(Object.keys(metrics)).toHaveLength(32);
  await agent.waitFor("dropping the metric");
  expect(agent.matches("dropping the metric")).toHaveLength(1);
});

test("the last report before the worker exits is not lost", async () => {
  const source = `import { reportMetrics } from ${JSON.stringify(packageFile("dist/worker.js"))};
    reportMetrics({ step: 1 });
    reportMetrics({ step: 2 });`;
  const worker = spawn(process.execPath, [writeScript("report.mjs", source)], {
    env: { TSRUN_CHANNEL_FD: "3" },
    stdio: ["ignore", "inherit", "inherit", "pipe"],
  });
  const lines = (await text(worker.stdio[3])).trim().split("\n");
  expect(JSON.parse(lines.at(-1))).toEqual({ type: "metrics", metrics: [["step", 2]] });
});

test("a program that writes nonsense to the channel does not get its node thrown out", async () => {
  const lines = [
    '{"type":"totals","totals":7}',
    '{"type":"collectives","count":-1}',
    '{"type":"calls","calls":[7]}',
    '{"type":"metrics","metrics":[[1,2]]}',
    '{"type":"metrics","metrics":[["ok",1]]}',
  ];
  const agent = startTsrun(shell(`printf '%s\\n' '${lines.join("' '")}' >&3; sleep 600`));
  const job = await (await viewerOf(agent)).jobWhere(({ metrics }) => metrics.ok, "the sound report");
  expect(job).toMatchObject({ phase: "running", generation: 1 });
});
