// Gives the plugin a pod's annotations where the runtime does not pass them on, as behind Multus.

import { relayDirectory } from "@podwire/shared/contracts/annotation-relay";
import { someOf } from "../check.ts";
import type { Feature } from "../index.ts";
import { queriedPods } from "./files.ts";
import { relayAnnotations } from "./relay.ts";

export const annotations: Feature = {
  start: (context) => ({ run: (signal) => relayAnnotations(context, signal) }),

  checks: {
    "cni-config"({ settings }) {
      const missed = queriedPods(settings.stateDir, "missed").map(({ namespace, name }) => `${namespace}/${name}`);
      if (missed.length === 0) return [];
      const problem = `pods started without their annotations, which the agent could not supply: ${someOf(missed)}`;
      return [{ problem, remedy: "once the agent runs, delete those that have the Event RequestIgnored" }];
    },
  },

  paths: (stateDir) => [relayDirectory(stateDir)],
};
