// What `podwire doctor` gives a check, and takes from it.

import { inet, tableState } from "@podwire/shared/netlink/nftables";
import type { Kind } from "../../api/object.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";
import { netfilter } from "../kernel/nftables/ruleset.ts";
import type { NodeState } from "./index.ts";

export interface CheckContext {
  settings: AgentSettings;
  /** What the agent should know of this node. Rejects where that cannot be worked out. */
  state(): Promise<NodeState>;
  /** Whether the cluster has an object of this kind. */
  hasAny(kind: Kind): Promise<boolean>;
  /** The only peer to probe, if not all. */
  peer: string | undefined;
  /** Reports something that the check skipped. */
  note(text: string): void;
}

/** One of `doctor`'s checks. A check that throws counts as not run. */
export type Check = (context: CheckContext) => Fault[] | Promise<Fault[]>;

export interface Difference {
  /** Such as "missing". */
  state: string;
  object: string;
}

/**
 * Reports an nftables table that is missing or dormant. For tables whose content depends on every pod of the cluster,
 * so that only their presence can be checked.
 */
export function unlessTableIsActive(name: string, purpose: string): Difference[] {
  const state = tableState(netfilter(), inet(name));
  return state === "active" ? [] : [{ state, object: `table inet ${name} (which ${purpose})` }];
}

const MAX_NAMED = 5;

export function someOf(items: unknown[]): string {
  const rest = items.length - MAX_NAMED;
  return items.slice(0, MAX_NAMED).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
