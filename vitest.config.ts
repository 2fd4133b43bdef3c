import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: "unit",
          include: ["{shared,cni,controller,scripts,test/model}/**/*.test.ts"],
          testTimeout: 60_000,
          // Loading each file's imports afresh would take longer than the tests do.
          isolate: false,
          maxWorkers: 3,
        },
      },
      {
        test: {
          name: "lab",
          include: ["test/lab/**/*.test.ts"],
          testTimeout: 120_000,
          hookTimeout: 120_000,
          // These mostly wait for timers and packets.
          maxWorkers: 3,
          sequence: { groupOrder: 1 },
        },
      },
      {
        test: {
          name: "kube",
          include: ["test/kube/**/*.test.ts", "test/oracle/*.test.ts"],
          testTimeout: 300_000,
          hookTimeout: 300_000,
          // A cluster test mostly waits for Kubernetes, but more than two at once starve a small machine.
          maxWorkers: 2,
          sequence: { groupOrder: 2 },
          globalSetup: "test/kube/harness/global-setup.ts",
        },
      },
    ],
  },
});
