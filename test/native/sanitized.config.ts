import { defineConfig } from "vitest/config";

// The tests that addon.test.ts runs again under AddressSanitizer. They use the bundle that the outer run has built.
export default defineConfig({
  test: {
    include: [
      "test/train/nn/optimizers/kernels.test.ts",
      "test/worker/collectives/{operations,arithmetic,group,failures,processes,arrays}.test.ts",
      "test/train/engine/run/{program,direct}.test.ts",
      "test/train/engine/schedule/{transfers,fusion,own-kernels}.test.ts",
    ],
    maxWorkers: 1,
    testTimeout: 120_000,
  },
});
