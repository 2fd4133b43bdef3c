import { resolve } from "node:path";
import { build, type Plugin } from "esbuild";

/** The executable's parts. Each is compiled only when it is needed, so a plugin call never parses the daemons. */
const PARTS = {
  start: "scripts/build/start.ts",
  plugin: "cni/main.ts",
  logger: "cni/log/write.ts",
  networks: "cni/networks/part.ts",
  speaker: "controller/agent/features/bgp/speaker/main.ts",
  cli: "controller/cli/main.ts",
};

const partsApart: Plugin = {
  name: "parts-apart",
  setup(bundler) {
    bundler.onResolve({ filter: /\/(write|part)\.ts$/ }, ({ kind, resolveDir, path }) => {
      const [part] = Object.entries(PARTS).find(([, entry]) => resolve(resolveDir, path) === resolve(entry)) ?? [];
      return kind === "dynamic-import" && part ? { path: `podwire:${part}`, external: true } : undefined;
    });
  },
};

/** Writes the bundles, and gives the source files that have code in them, relative to the checkout. */
export async function bundle(directory: string): Promise<string[]> {
  const { metafile } = await build({
    entryPoints: PARTS,
    outdir: directory,
    outExtension: { ".js": ".cjs" },
    bundle: true,
    platform: "node",
    format: "cjs",
    target: "node26",
    supported: { "dynamic-import": false },
    // Names stay, for stack traces. Pure ASCII lets V8 hold the source in half the memory.
    minifyWhitespace: true,
    minifySyntax: true,
    lineLimit: 200,
    charset: "ascii",
    legalComments: "external",
    plugins: [partsApart],
    logLevel: "warning",
    metafile: true,
  });
  const inputs = Object.values(metafile.outputs).flatMap((output) => Object.entries(output.inputs));
  return inputs.filter(([, { bytesInOutput }]) => bytesInOutput > 0).map(([path]) => path);
}
