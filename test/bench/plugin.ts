// The plugin beside an empty single executable and the reference plugins.
import { tools } from "../kube/harness/tools.ts";
import { compareHostPorts } from "./plugin/host-ports.ts";
import { comparePlainCalls } from "./plugin/plain.ts";
import { buildPrograms } from "./plugin/programs.ts";
import { compareSandboxes } from "./plugin/sandbox.ts";
import { benchmark } from "./run/measure.ts";

const reference = await tools("plugins");

await benchmark(async (scope) => {
  const programs = await buildPrograms(scope, reference);
  for (const compare of [comparePlainCalls, compareHostPorts, compareSandboxes]) {
    await benchmark((part) => compare(part, programs));
  }
});
