// Builds what the npm package carries. The executable is too large for that, so podwire.js makes it on first use.
import { build } from "esbuild";
import { execa } from "execa";
import { bundle } from "../build/bundle.ts";

await bundle("dist/bundles");
await execa("tsc", ["-p", "shared/ip"], { stdio: ["ignore", 2, 2] });
await build({
  entryPoints: ["scripts/build/executable.ts"],
  outfile: "dist/build-executable.js",
  bundle: true,
  format: "esm",
  platform: "node",
  target: "node20",
  logLevel: "warning",
});
