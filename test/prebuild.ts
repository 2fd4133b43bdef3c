// Builds what CI's tests need, in the order that they need it, so that the builds fill the time in which tests wait.
import { TOOLSETS, tools } from "./kube/harness/tools.ts";
import { releasedBuild } from "./kube/upgrade/builds.ts";
import { serverRoot } from "./vm/harness/roots.ts";

await tools("kubernetes");
await releasedBuild();
for (const name of TOOLSETS) await tools(name);
await serverRoot("bookworm");
