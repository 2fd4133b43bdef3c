// One namespace's pods on this node, with their NetworkPolicies read and counted against its budget.
import { hash } from "node:crypto";
import { type Policy, readSkimmed, type UnreadPolicy } from "../../../../api/policy/network-policy.ts";
import { DIRECTIONS, type Direction } from "../../../../api/policy/rule.ts";
import { matches, selectsAll } from "../../../../api/selector.ts";
import { giveWay } from "../../../../runtime/time-slice.ts";
import { Budget } from "./budget.ts";
import type { Ids } from "./ids.ts";
import type { PortSet } from "./port-sets.ts";
import { type Profile, profileOf } from "./profile.ts";
import type { Placement, Subject } from "./subjects.ts";

export interface TenantInput extends Pick<Subject, "namespace" | "isAudited" | "isRecorded"> {
  placements: Placement[];
  policies: UnreadPolicy[];
}

export interface Tenant {
  input: TenantInput;
  subjects: Subject[];
  budget: Budget;
  /** What the next compile of the namespace can use again. */
  read: Map<UnreadPolicy, { policy: Policy; digest: string }>;
  profiles: Map<string, Profile>;
}

export async function tenantOf(input: TenantInput, earlier: Tenant | undefined, ids: Ids<PortSet>): Promise<Tenant> {
  const { placements, policies, isAudited, isRecorded } = input;
  const budget = new Budget();
  const tenant: Tenant = { input, subjects: [], budget, read: new Map(), profiles: new Map() };
  const selectors = new Set<string>();

  async function read(unread: UnreadPolicy): Promise<void> {
    if (tenant.read.has(unread)) return;
    budget.spend("bytes of JSON", unread.text.length);
    if (budget.excess) return;
    const entry = earlier?.read.get(unread) ?? { policy: readSkimmed(unread), digest: hash("sha256", unread.text) };
    tenant.read.set(unread, entry);
    const rules = Object.values(entry.policy.rules).flat();
    const counted = selectors.size;
    for (const selection of rules.flatMap((rule) => rule.selectors)) selectors.add(JSON.stringify(selection));
    budget.spend("rules", rules.length);
    budget.spend("peer selectors", selectors.size - counted);
    await giveWay();
  }

  async function isolate(subject: Subject, direction: Direction, selecting: UnreadPolicy[]): Promise<void> {
    subject.policies[direction] = [];
    for (const unread of selecting) await read(unread);
    if (budget.excess) return;
    const entries = selecting.flatMap((unread) => tenant.read.get(unread) ?? []);
    const declared = direction === "ingress" ? (subject.pod?.ports ?? []) : undefined;
    const key = hash("sha256", JSON.stringify([declared, entries.map(({ digest }) => digest)]));
    let profile = tenant.profiles.get(key);
    if (!profile) {
      const rules = entries.flatMap(({ policy }) => policy.rules[direction] ?? []);
      profile = earlier?.profiles.get(key) ?? (await profileOf(rules, direction, declared, ids));
      tenant.profiles.set(key, profile);
      budget.spend("overlaps of ipBlocks", profile.overlap);
      budget.spend("nftables elements", Object.values(profile.ranges?.members ?? {}).flat().length);
    }
    subject.policies[direction] = entries.map(({ policy }) => policy);
    subject.profiles[direction] = profile;
  }

  for (const placement of placements) {
    const subject: Subject = { ...placement, policies: {}, profiles: {}, isAudited, isRecorded };
    tenant.subjects.push(subject);
    for (const direction of DIRECTIONS) {
      const selecting = isolating(policies, direction, placement);
      if (selecting) await isolate(subject, direction, selecting);
    }
    await giveWay();
  }
  if (budget.excess) tenant.subjects = tenant.subjects.map(allowedNothing);
  return tenant;
}

function allowedNothing(subject: Subject): Subject {
  const isolated = DIRECTIONS.filter((direction) => subject.policies[direction]);
  return { ...subject, policies: Object.fromEntries(isolated.map((direction) => [direction, []])), profiles: {} };
}

/**
 * The policies that isolate a pod in one direction. While a pod's labels are unknown any policy may isolate it, and
 * only those that select every pod allow it anything.
 */
function isolating(policies: UnreadPolicy[], direction: Direction, { pod }: Placement): UnreadPolicy[] | undefined {
  const found = policies.filter(
    ({ directions, podSelector }) => directions.includes(direction) && (!pod || matches(podSelector, pod.labels)),
  );
  if (found.length === 0) return undefined;
  return pod ? found : found.filter(({ podSelector }) => selectsAll(podSelector));
}
