import { bundle } from "./build/bundle.ts";
import { buildExecutable } from "./build/executable.ts";

await bundle("dist/bundles");
buildExecutable(process.execPath, "dist/bundles", "dist/podwire");
