// The library's side of main.go. Go writes a missing value as "".

import {
  Address,
  AddressError,
  AddressSet,
  classify,
  Endpoint,
  multicastScope,
  Prefix,
  parseInterfaceAddress,
  Range,
} from "@podwire/shared/ip";
import type { Question } from "./questions.ts";

const NOT_GLOBAL_UNICAST = ["unspecified", "loopback", "link-local", "multicast", "broadcast"];

const ANSWERS: Record<string, (...args: string[]) => unknown> = {
  address(text) {
    const a = Address.parse(text);
    const scope = multicastScope(a);
    return {
      text: a,
      expanded: a.toExpanded(),
      bytes: Buffer.from(a.toBytes()).toString("hex"),
      zone: a.zone ?? "",
      next: a.next() ?? "",
      previous: a.previous() ?? "",
      unmapped: a.unmap(),
      classes: [
        a.isMapped,
        a.isUnspecified,
        a.isLoopback,
        a.isLinkLocal,
        a.isMulticast,
        a.isPrivate,
        scope === "link",
        scope === "interface",
        !NOT_GLOBAL_UNICAST.includes(classify(a)),
      ],
    };
  },
  endpoint(text) {
    const endpoint = Endpoint.parse(text);
    return { text: endpoint, port: endpoint.port };
  },
  prefix(text) {
    const { address, prefix } = parseInterfaceAddress(text);
    return { address, masked: prefix, isExact: !!Prefix.tryParse(text), last: prefix.last, isSingle: prefix.isSingle };
  },
  pair(left, right) {
    const [p, q] = [parseInterfaceAddress(left), parseInterfaceAddress(right)];
    return {
      addressOrder: Address.compare(p.address, q.address),
      prefixOrder: Prefix.compare(p.prefix, q.prefix),
      contains: p.prefix.contains(q.address),
      overlaps: p.prefix.overlaps(q.prefix),
    };
  },
  range(text) {
    const range = Range.parse(text);
    return { text: range, prefixes: range.prefixes(), exact: range.toPrefix() ?? "" };
  },
  sets(left, right, probeText, length) {
    const [x, y, probe] = [parseSet(left), parseSet(right), Range.parse(probeText)];
    return {
      prefixes: x,
      union: x.union(y).ranges(),
      intersection: x.intersect(y).ranges(),
      difference: x.subtract(y).ranges(),
      complement: x.complement().ranges(),
      tests: [x.equals(y), x.overlaps(y), x.contains(probe.first), x.contains(probe), x.overlaps(probe)],
      bestFits: [x.bestFit(4, Number(length) % 33) ?? "", x.bestFit(6, Number(length)) ?? ""],
    };
  },
};

/** Plain JSON, or null where the library refuses the input. */
export function answer([kind, ...args]: Question): unknown {
  try {
    return JSON.parse(JSON.stringify(ANSWERS[kind]?.(...args)));
  } catch (error) {
    if (error instanceof AddressError) return null;
    throw error;
  }
}

function parseSet(text: string): AddressSet {
  return AddressSet.parse(text.split(" ").filter(Boolean));
}
