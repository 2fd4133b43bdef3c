// Multus does not pass a pod's annotations to the plugins that it calls, and the plugin has no credentials. So it asks
// the agent for them, through files that are named after the pod's uid.
import * as z from "zod/mini";
import { ANNOTATION } from "./annotations.ts";

/** The annotations by which a pod asks for something. */
export const POD_REQUESTS: string[] = [ANNOTATION.ip, ANNOTATION.sticky, ANNOTATION.pool, ANNOTATION.networks];

/** The relay's directory, which the agent creates if it can read Pods. Without it, the plugin sends no query. */
export const relayDirectory = (stateDir: string): string => `${stateDir}/annotations`;

/**
 * The plugin writes a `query`, and the agent its `reply`. If none comes, the plugin starts the pod as an ordinary one
 * and leaves the query as `missed`, for the agent to tell the pod.
 */
export type RelayFile = "query" | "reply" | "missed";

export const relayPath = (stateDir: string, uid: string, kind: RelayFile): string =>
  `${relayDirectory(stateDir)}/${uid}.${kind}`;

/** A uid that is safe in a file's name. */
export const POD_UID = /^[\w-]{1,64}$/;

export interface Query {
  version: 1;
  namespace: string;
  name: string;
}

export interface Reply {
  version: 1;
  annotations: Record<string, string>;
}

export function querySchema(): z.ZodMiniType<Query> {
  const name = z.string().check(z.regex(/^[a-z0-9][-a-z0-9.]{0,252}$/));
  return z.object({ version: z.literal(1), namespace: name, name });
}

export function replySchema(): z.ZodMiniType<Reply> {
  return z.object({ version: z.literal(1), annotations: z.record(z.string(), z.string()) });
}
