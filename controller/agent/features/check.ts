// What `podwire doctor` and the agent give a check, and take from it.

import { qualified, tableRef, tableState } from "@podwire/shared/netlink/nftables";
import type { Subscription } from "@podwire/shared/netlink/socket";
import type { Kind } from "../../api/object.ts";
import type { NodeProblem } from "../../api/report.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";
import { netfilter } from "../kernel/nftables/ruleset.ts";
import { subscribe } from "../kernel/notifications.ts";
import type { NodeState } from "./index.ts";

export interface CheckContext {
  settings: AgentSettings;
  /** What the agent should know of this node. Rejects where that cannot be worked out. */
  state(): Promise<NodeState>;
  /** Whether the cluster has an object of this kind that the caller may list. */
  hasAny(kind: Kind): Promise<boolean>;
  /** The only peer to probe, if not all. */
  peer: string | undefined;
  /** Reports something that the check skipped. */
  note(text: string): void;
  /** Says that the check does not apply where it is run, so that it does not count as passed. */
  skip(why: string): [];
}

/** One of `doctor`'s checks. A check that throws counts as not run. */
export type Check = (context: CheckContext) => Fault[] | Promise<Fault[]>;

/** A check that is cheap enough for the agent to repeat. */
export type HostCheck = (context: Pick<CheckContext, "settings" | "state">) => Fault[] | Promise<Fault[]>;

/**
 * For a monitor that reads only links, routes and rules. Listing those is dear, so it is repeated only when the kernel has
 * told of a change, or the node's state is another.
 */
export function onRoutingChange(check: HostCheck): HostCheck {
  let changes: Subscription | undefined;
  let last: { state: NodeState; faults: Fault[] } | undefined;
  return async (context) => {
    changes ??= subscribe({ neighbours: false });
    const state = await context.state();
    if (changes.drain(() => true) || last?.state !== state) last = undefined;
    last ??= { state, faults: await check(context) };
    return last.faults;
  };
}

/** A check of what only the agent can know: the problems in the node's report that have one of these reasons. */
export function checkReported(reasons: string[]): Check {
  return async ({ state }) =>
    ((await state()).node.report?.problems ?? []).flatMap(({ reason, peers, problem, remedy }) =>
      reasons.includes(reason) ? { problem: peers ? `with ${someOf(peers)}, ${problem}` : problem, remedy } : [],
    );
}

/** What the agent looks for every few seconds. */
export interface Monitor {
  /** Every reason that it can give. */
  reasons: string[];
  /** Undefined while it cannot tell. */
  find(): NodeProblem[] | undefined | Promise<NodeProblem[] | undefined>;
}

export function monitorOf(reason: string, find: () => Fault[] | undefined | Promise<Fault[]>): Monitor {
  return { reasons: [reason], find: async () => (await find())?.map((fault) => ({ reason, ...fault })) };
}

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
  const state = tableState(netfilter(), tableRef(name));
  return state === "active" ? [] : [{ state, object: `table ${qualified(name)} (which ${purpose})` }];
}

const MAX_NAMED = 5;

export function someOf(items: unknown[]): string {
  const rest = items.length - MAX_NAMED;
  return items.slice(0, MAX_NAMED).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
