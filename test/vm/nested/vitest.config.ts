// The tests that run inside a guest. ../harness/nested.ts starts them.
import { defineConfig } from "vitest/config";

/** Node strips types with WebAssembly. These flags compile it once: V8's bookkeeping of code pages has crashed under emulation. */
export const WASM_FLAGS = ["--no-wasm-dynamic-tiering", "--no-wasm-tier-up"];

export default defineConfig({
  test: {
    include: ["test/vm/nested/*.test.ts"],
    testTimeout: 20 * 60_000,
    hookTimeout: 10 * 60_000,
    execArgv: WASM_FLAGS,
    reporters: "verbose",
    env: { TEST_SLOWNESS: "4" },
    // The checkout is read-only, and Node strips types faster than Vite does.
    cache: false,
    experimental: { viteModuleRunner: false, nodeLoader: false },
  },
});
