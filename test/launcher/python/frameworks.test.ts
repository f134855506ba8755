import { expect, test } from "vitest";
import { describeWith } from "../../support/peers.js";
import { scratchFolder } from "../../support/scratch.js";
import { startTsrun } from "../../support/tsrun.js";
import { until } from "../../support/until.js";
import { fixture, withTorch } from "./support.js";

const LIMIT_MS = 400_000;
const lossesOf = (records, wanted) =>
  records.flatMap(({ generation, step, loss }) => (generation === wanted ? { step, loss } : []));

describeWith(
  ["pytorch"],
  "a job that loses a worker restarts warm, resumes, and has an undisturbed run's losses",
  () => {
    test.each([
      ["Hugging Face's Trainer", "with_trainer.py", "transformers"],
      ["Lightning", "with_lightning.py", "lightning"],
    ])("%s", { timeout: LIMIT_MS }, async (_, script, library) => {
      const flags = ["--warm-restart", "--max-restarts=1", "--log-level=debug"];
      const agent = startTsrun([...flags, "--nproc-per-node=2", fixture(script), scratchFolder()], { env: withTorch });
      const seen = (pattern) => until(() => agent.matches(pattern)[0] ?? agent.hasExited, pattern, LIMIT_MS);
      const [, pid] = await seen(/^waiting (\d+)/);
      for (const rank of [0, 1])
        await seen(new RegExp(`standby for local rank ${rank} is ready, with (.*${library}|.*no more)`));
      expect(agent.matches("no more could be")).toEqual([]);
      process.kill(Number(pid), "SIGKILL");

      expect(await agent.exited).toBe(0);
      expect(agent.matches(new RegExp(`local rank . starts warm, with [^;]*${library}`))).toHaveLength(2);
      expect(agent.matches("starts cold")).toEqual([]);
      const [undisturbed, resumed] = [1, 2].map((generation) => lossesOf(agent.records, generation));
      expect(undisturbed).toHaveLength(12);
      expect(resumed).toEqual(undisturbed.slice(8));
    });
  },
);
