import { type Family, Prefix } from "../ip/index.ts";
import {
  attribute,
  type Bytes,
  bytesOf,
  CREATE_NEW,
  cString,
  familyCode,
  join,
  optional,
  parseAttributes,
  type Request,
  readAddress,
  readFamily,
  readString,
  readU32,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";

/** A policy routing rule: packets that carry the bits of `mark`, arrive by the link `from` or go `to` a range look in `table` first. */
export interface Rule {
  family: Family;
  priority: number;
  mark?: number;
  from?: string;
  to?: Prefix;
  /** 0 for a rule that jumps or refuses. */
  table: number;
  protocol: number;
}

/** A rule as the kernel lists it, with the selectors that only other programs' rules have. */
export interface ListedRule extends Rule {
  /** It takes the packets that its selectors do not. */
  inverted: boolean;
  /** It takes only packets of a VRF, or of sockets that are bound to one link. */
  bound: boolean;
}

type RulePattern = Omit<Rule, "priority"> & { priority?: number };

export const LOCAL_TABLE = 255;

const RTM_NEWRULE = 32;
const RTM_DELRULE = 33;
const RTM_GETRULE = 34;
const FIB_RULE_HDR_BYTES = 12;
const FRA = {
  DST: 1,
  IIFNAME: 3,
  PRIORITY: 6,
  FWMARK: 10,
  TABLE: 15,
  FWMASK: 16,
  OIFNAME: 17,
  L3MDEV: 19,
  PROTOCOL: 21,
};
const FIB_RULE_INVERT = 2;
const FR_ACT_TO_TBL = 1;

/** The rules that `protocol` made, or without it all, in the order that the kernel tries them. */
export function listRules(netlink: Netlink, protocol?: number): ListedRule[] {
  const request = { action: "list routing rules", type: RTM_GETRULE, flags: 0, body: zeros(FIB_RULE_HDR_BYTES) };
  return netlink.dump(request, readRule).filter((rule) => protocol === undefined || rule.protocol === protocol);
}

export function addRule(rule: Rule): Request {
  return { action: `add IPv${rule.family} routing rule`, type: RTM_NEWRULE, flags: CREATE_NEW, body: describe(rule) };
}

/** Deletes a rule: with no priority, the first that matches. */
export function deleteRule(rule: RulePattern): Request {
  return { action: `delete IPv${rule.family} routing rule`, type: RTM_DELRULE, flags: 0, body: describe(rule) };
}

export function readRule(body: Buffer): ListedRule | undefined {
  const family = readFamily(body);
  const attributes = parseAttributes(body, FIB_RULE_HDR_BYTES);
  const network = family && readAddress(attributes.get(FRA.DST));
  return (
    family && {
      family,
      priority: readU32(attributes.get(FRA.PRIORITY)) ?? 0,
      mark: readU32(attributes.get(FRA.FWMARK)),
      from: readString(attributes.get(FRA.IIFNAME)),
      to: network && Prefix.of(network, body.readUInt8(1)),
      inverted: (body.readUInt32LE(8) & FIB_RULE_INVERT) !== 0,
      bound: attributes.has(FRA.OIFNAME) || attributes.has(FRA.L3MDEV),
      table: readU32(attributes.get(FRA.TABLE)) ?? 0,
      protocol: attributes.get(FRA.PROTOCOL)?.[0] ?? 0,
    }
  );
}

function describe({ family, priority, mark, from, to, table, protocol }: RulePattern): Bytes {
  return join(
    [familyCode(family), to?.length ?? 0, 0, 0, 0, 0, 0, FR_ACT_TO_TBL],
    u32(0),
    optional(FRA.PRIORITY, priority, u32),
    optional(FRA.FWMARK, mark, u32),
    optional(FRA.FWMASK, mark, u32),
    optional(FRA.IIFNAME, from, cString),
    optional(FRA.DST, to?.first, bytesOf),
    attribute(FRA.TABLE, u32(table)),
    attribute(FRA.PROTOCOL, [protocol]),
  );
}
