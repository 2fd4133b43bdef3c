// What the container runtime needs on the node: the plugin's executable, and a conflist that others may add to. This
// file watches the config directory.
import { messageOf } from "@podwire/shared/system/text";
import type { AgentSettings } from "../../config/index.ts";
import type { Logger } from "../../runtime/log.ts";
import { pause } from "../../store/waiting.ts";
import { conflictingConfigs, conflistProblems } from "./config-problems.ts";
import { otherConfigs, readConflist } from "./conflist.ts";

const RESYNC_MS = 3000;

interface Services {
  settings: Pick<AgentSettings, "cniConfDir" | "cniBinDir">;
  warn(reason: string, message: string): void;
  log: Logger;
  /** Called when the conflist may need writing. */
  wake(): void;
}

/** Raises an Event for each problem that lasts, until `signal` aborts. */
export async function watchCniConfigs({ settings, warn, log, wake }: Services, signal: AbortSignal): Promise<void> {
  const { cniConfDir, cniBinDir } = settings;
  let lastState: string | undefined;
  let lastProblems: string[] = [];

  function check(): void {
    const file = readConflist(cniConfDir);
    const state = JSON.stringify([file?.modifiedMs, otherConfigs(cniConfDir)]);
    if (state !== lastState || file?.damage) wake();
    lastState = state;

    const problems = [...conflictingConfigs(cniConfDir), ...conflistProblems(cniConfDir, cniBinDir)];
    // Warn only of a problem seen twice in a row: an installer may be halfway through its work.
    for (const { reason, problem, remedy } of problems) {
      if (lastProblems.includes(problem)) warn(reason, `${problem}; ${remedy}`);
    }
    lastProblems = problems.map(({ problem }) => problem);
  }

  while (!signal.aborted) {
    try {
      check();
    } catch (error) {
      log.debug(`cannot check for conflicting CNI configs: ${messageOf(error)}`);
    }
    await pause(RESYNC_MS, signal);
  }
}
