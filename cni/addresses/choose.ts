import type { AddressRange } from "@podwire/shared/contracts/block-layout";
import type { Address } from "@podwire/shared/ip";
import { CniError, CODE } from "../protocol/errors.ts";
import { badRequest } from "../protocol/runtime-config.ts";
import type { Usage } from "../store/entries.ts";
import { isWithin, type Pick, pickAddress, pickCoolest } from "./pick.ts";

/** One origin of addresses, such as a pool. A pod gets one address from each group of a single source. */
export interface Source {
  pool?: string;
  groups: Group[];
}

export interface Group {
  ranges: AddressRange[];
  /** Whether more can come, or come free, if the pod waits. */
  canGrow: boolean;
}

/** Everything that one pod could be given, best first. */
export interface Candidates {
  sources: Source[];
  /** Addresses that the pod must get. */
  required: Address[];
  cooldownMs: number;
  /** The error to report when no address is free. */
  shortage: { message: string; details: string };
}

export type Choice = { picks: Pick[] } | { picks?: undefined; awaited?: Source };

/**
 * Chooses a pod's addresses. With `mayWait`, a pod waits for the best source that can grow, and does not fall back on a
 * worse one. Addresses that are still in their cooldown are taken only when no other is free.
 */
export function choose(candidates: Candidates, usage: Usage, now: number, mayWait: boolean): Choice {
  const sources = narrow(candidates, usage).filter(({ groups }) => groups.length > 0);
  const coolest = (group: Group): Pick | undefined => pickCoolest(group.ranges, usage);
  const cool = (group: Group): Pick | undefined => pickAddress(group.ranges, usage, now - candidates.cooldownMs);
  const tried: Source[] = [];
  let awaited: Source | undefined;
  for (const source of sources) {
    const picks = source.groups.map(cool);
    if (picks.every((pick) => pick !== undefined)) return { picks };
    tried.push(source);
    if (mayWait && source.groups.every((group, i) => picks[i] || group.canGrow)) {
      awaited = source;
      break;
    }
  }
  for (const { groups } of tried) {
    const picks = groups.map((group) => cool(group) ?? coolest(group));
    if (picks.every((pick) => pick !== undefined)) return { picks };
  }
  return { awaited };
}

/** Narrows the sources to the one that holds the required addresses, if any, and its groups to those addresses. */
function narrow({ sources, required }: Candidates, usage: Usage): Source[] {
  if (required.length === 0) return sources;
  const holds = ({ ranges }: Group, address: Address): boolean => ranges.some((range) => isWithin(range, address));
  const source = sources.find(({ groups }) => required.every((address) => groups.some((g) => holds(g, address))));
  if (!source) {
    const ranges = sources.flatMap(({ groups }) => groups.flatMap((group) => group.ranges));
    const listed = ranges.map(({ first, last }) => `${first}-${last}`).join(", ") || "none";
    throw badRequest(`${required.join(",")} is outside the addresses that pods get here`, `Those are: ${listed}.`);
  }
  const taken = required.find((address) => usage.taken.has(address.toString()));
  if (taken) throw new CniError(CODE.addressTaken, `${taken} is taken`, "Ask for another address, or free this one.");
  const groups = source.groups.map((group) => {
    const address = required.find((candidate) => holds(group, candidate));
    if (!address) return group;
    const ranges = group.ranges.filter((range) => isWithin(range, address));
    return { ranges: ranges.map((range) => ({ ...range, first: address, last: address })), canGrow: false };
  });
  return [{ ...source, groups }];
}
