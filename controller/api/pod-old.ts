// What several readers of Pods must agree on.
import type { StoredObject } from "../store/index.ts";

/** The uid that the runtime and the plugin know. A static pod's is not that of its object. */
export function runtimeUid({ uid, annotations }: StoredObject["metadata"]): string | undefined {
  return annotations?.["kubernetes.io/config.mirror"] ?? uid;
}

/** A pod that has ended still lists its addresses, which may be another's by now. */
export const hasEnded = (phase: string | null | undefined): boolean => phase === "Succeeded" || phase === "Failed";
