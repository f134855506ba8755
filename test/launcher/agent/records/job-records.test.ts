import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { packageFile } from "../../../../src/package-file.js";
import { describeWith, findProgram, python } from "../../../support/peers.js";
import { scratchFolder } from "../../../support/scratch.js";
import { freePort, Program, runTsrun, writeScript } from "../../../support/tsrun.js";
import { until } from "../../../support/until.js";
import { exitCodes, newJob } from "../../support.js";

const MARKUP = "</script><script>document.title='owned'</script>";

/** Runs `body` on two ranks. Its `report` waits long enough for no sample to be skipped. */
async function runReporting(body, flags = []) {
  const logDir = scratchFolder();
  const script = writeScript(
    "report.mjs",
    `import { reportMetrics } from ${JSON.stringify(pathToFileURL(packageFile("dist/worker.js")))};
    const rank = Number(process.env.RANK);
    const report = (metrics) => new Promise((done) => { reportMetrics(metrics); setTimeout(done, 300); });
    ${body}`,
  );
  const run = await runTsrun(["--nproc-per-node=2", `--log-dir=${logDir}`, ...flags, script], {
    env: { TSRUN_TOKEN: "a-secret-token" },
  });
  return { run, logDir, folder: join(logDir, readdirSync(logDir)[0]) };
}

describeWith(["pytorch"], "TensorBoard", () => {
  test("serves each rank's curves, against the script's step if it reports one", async () => {
    const { run, logDir } = await runReporting(`
      if (rank === 0) for (const step of [10, 300, 2 ** 40]) await report({ step, "train/loss": 1 / 4, größe: step % 7 });
      else for (const loss of [3, Number.NaN, -0.5]) await report({ "train/loss": loss });`);
    expect(run.exitCode).toBe(0);
    const port = await freePort();
    const flags = ["--logdir", logDir, "--host=127.0.0.1", `--port=${port}`, "--load_fast=false"];
    await new Program([python, "-m", "tensorboard.main", ...flags]).waitFor("Press CTRL+C to quit");
    const curve = (rank, tag) =>
      until(async () => {
        const query = new URLSearchParams({
          run: `${readdirSync(logDir)[0]}/tensorboard/rank_${rank}`,
          tag,
          format: "csv",
        });
        const response = await fetch(`http://127.0.0.1:${port}/data/plugin/scalars/scalars?${query}`);
        const rows = (await response.text()).trim().split("\r\n").slice(1);
        return response.ok && rows.length === 3 && rows.map((row) => row.split(",").map(Number));
      }, `TensorBoard to load ${tag}`);
    const sizes = await curve(0, "größe");
    expect(sizes.map((row) => row.slice(1))).toEqual([10, 300, 2 ** 40].map((step) => [step, step % 7]));
    expect(Math.abs(sizes[0][0] - Date.now() / 1000)).toBeLessThan(600);
    const losses = await curve(1, "train/loss");
    expect(losses.map((row) => row.slice(1))).toEqual([3, Number.NaN, -0.5].map((loss, sample) => [sample, loss]));
  });
});

describeWith(["chromium"], "the saved status page", () => {
  test("shows a failed job with its curve, from one file that loads nothing and holds no secret", async () => {
    const { run, folder } = await runReporting(`
      for (let step = 0; step < 9; step++) await report({ loss: 9 - step });
      if (rank === 1) throw new Error(${JSON.stringify(MARKUP)});`);
    expect(run.exitCode).toBe(1);
    const file = join(folder, "status.html");
    expect(readFileSync(file, "utf8")).not.toMatch(new RegExp(`a-secret-token|${run.statusPage.split("key=")[1]}`));

    const args = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"];
    const browser = await chromium.launch({ executablePath: findProgram("chromium"), args });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    const [requests, errors] = [[], []];
    page.on("request", (request) => requests.push(request.url()));
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
    await page.goto(pathToFileURL(file).href);
    expect(await page.innerText(".failure pre")).toContain(MARKUP);
    expect(await page.innerText(".heading .badge")).toBe("failed");
    expect(await page.locator("figure .curve").count()).toBe(1);
    expect([requests, errors]).toEqual([[pathToFileURL(file).href], []]);
  });
});

test("a node that does not host the server keeps the page too, with every node on it", async () => {
  const [job, logDir] = [await newJob(2), scratchFolder()];
  const agents = [await job.startHost(), job.start([`--log-dir=${logDir}`])];
  job.finish();
  expect(await exitCodes(...agents)).toEqual([0, 0]);
  const folder = join(logDir, readdirSync(logDir)[0]);
  const [, saved] = /id="saved-status">(.*?)<\/script>/.exec(readFileSync(join(folder, "status.html"), "utf8"));
  expect(JSON.parse(saved).job).toMatchObject({ worldSize: 2, outcome: { status: "succeeded" } });
  expect(existsSync(join(folder, "tensorboard"))).toBe(false);
});

test("the page has the metrics that the workers reported just before they exited", async () => {
  const { folder } = await runReporting("reportMetrics({ accuracy: 0.5 + rank / 4 }); process.exit();");
  const [, saved] = /id="saved-status">(.*?)<\/script>/.exec(readFileSync(join(folder, "status.html"), "utf8"));
  const { job, curves } = JSON.parse(saved);
  expect([job.metrics, curves[0].points.at(-1)[1]]).toEqual([{ accuracy: 0.625 }, 0.625]);
});
