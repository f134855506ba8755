import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: "test/support/build.ts",
    env: { ORT_DISABLE_TELEMETRY: "1" },
    // Most tests start several processes each, so more files at once would only starve them.
    maxWorkers: 2,
    // What jobs print is shown only for a test that fails.
    silent: "passed-only",
    testTimeout: 90_000,
    hookTimeout: 90_000,
  },
});
