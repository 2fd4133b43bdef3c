// Builds what the npm package carries. The executable is too large for that, so podwire.js makes it on first use.
import { rmSync } from "node:fs";
import { build } from "esbuild";
import { execa } from "execa";
import { bundle } from "../build/bundle.ts";

const forSystemNode = { bundle: true, format: "esm", platform: "node", target: "node20", logLevel: "warning" } as const;

rmSync("dist/ip", { recursive: true, force: true });
await bundle("dist/bundles");
await build({ ...forSystemNode, entryPoints: ["shared/ip/index.ts"], outfile: "dist/ip/index.js" });
// Its tsconfig offers only what Node 20 has, so this also proves that the library needs no more.
await execa("tsc", ["-p", "scripts/package"], { stdio: ["ignore", 2, 2] });
await build({ ...forSystemNode, entryPoints: ["scripts/build/executable.ts"], outfile: "dist/build-executable.js" });
