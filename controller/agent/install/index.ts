// What the container runtime needs on the node: the plugin's executable, and a conflist that others may add to. This
// file watches the config directory.
import type { NodeProblem } from "../../api/report.ts";
import type { AgentSettings } from "../../config/index.ts";
import { conflictingConfigs, conflistProblems } from "./config-problems.ts";
import { otherConfigs, readConflist } from "./conflist.ts";

export const CONFIG_REASONS = [
  "OtherNetworkConfig",
  "NetworkConfigOutdated",
  "NetworkConfigDamaged",
  "ChainedPluginMissing",
];

/** Gives a function that finds what is wrong in the directory. It calls `wake` when the conflist may need writing. */
export function watchCniConfigs(
  { cniConfDir, cniBinDir }: Pick<AgentSettings, "cniConfDir" | "cniBinDir">,
  wake: () => void,
): () => NodeProblem[] {
  let lastState: string | undefined;
  return () => {
    const file = readConflist(cniConfDir);
    const state = JSON.stringify([file?.modifiedMs, otherConfigs(cniConfDir)]);
    if (state !== lastState || file?.damage) wake();
    lastState = state;
    return [...conflictingConfigs(cniConfDir), ...conflistProblems(cniConfDir, cniBinDir)];
  };
}
