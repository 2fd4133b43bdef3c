import { defineConfig } from "vitest/config";

// Kept out of the main config, whose projects all run in CI.
export default defineConfig({ test: { include: ["test/kube/install/*.conformance.ts"] } });
