import { defineConfig } from "vitest/config";

const MINUTE_MS = 60_000;

export default defineConfig({
  test: {
    include: ["test/vm/*.test.ts"],
    testTimeout: 10 * MINUTE_MS,
    hookTimeout: 15 * MINUTE_MS,
    // An emulated machine keeps two cores busy.
    fileParallelism: false,
    globalSetup: "test/kube/harness/global-setup.ts",
  },
});
