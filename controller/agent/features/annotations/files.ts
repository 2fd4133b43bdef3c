// What the plugin has left in the annotation relay's directory.
import { readdirSync, rmSync, statSync } from "node:fs";
import { decodeJson } from "@podwire/cni";
import { querySchema, relayDirectory, relayPath } from "@podwire/shared/contracts/annotation-relay";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";

/** The age at which a relay file counts as abandoned, far beyond the plugin's timeout. */
const ABANDONED_MS = 60_000;

export interface QueriedPod {
  namespace: string;
  name: string;
  uid: string;
}

/** The pods that wait for their annotations, or that started without them. */
export function queriedPods(stateDir: string, kind: "query" | "missed"): QueriedPod[] {
  return namesIn(stateDir)
    .filter((file) => file.endsWith(`.${kind}`))
    .flatMap((file) => {
      const uid = file.slice(0, -`.${kind}`.length);
      const query = decodeJson(querySchema(), readIfPresent(relayPath(stateDir, uid, kind)) ?? "");
      return query ? { namespace: query.namespace, name: query.name, uid } : [];
    });
}

/** Removes what a killed plugin or a power cut has left. */
export function removeAbandoned(stateDir: string): void {
  const missed = queriedPods(stateDir, "missed").map(({ uid }) => relayPath(stateDir, uid, "missed"));
  for (const path of namesIn(stateDir).map((file) => `${relayDirectory(stateDir)}/${file}`)) {
    const modifiedMs = statSync(path, { throwIfNoEntry: false })?.mtimeMs;
    const isOld = modifiedMs !== undefined && Date.now() - modifiedMs > ABANDONED_MS;
    if (isOld && !missed.includes(path)) rmSync(path, { force: true, recursive: true });
  }
}

const namesIn = (stateDir: string): string[] => unless(["ENOENT"], () => readdirSync(relayDirectory(stateDir))) ?? [];
