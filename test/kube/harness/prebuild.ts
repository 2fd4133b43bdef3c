// Builds every tool ahead of the tests, so that CI can do other work meanwhile.
import { releasedBuild } from "../upgrade/builds.ts";
import { TOOLSETS, tools } from "./tools.ts";

for (const name of TOOLSETS) await tools(name);
await releasedBuild();
