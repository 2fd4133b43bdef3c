import type { Family } from "../ip/index.ts";
import {
  attribute,
  type Bytes,
  CREATE_NEW,
  cString,
  familyCode,
  join,
  optional,
  parseAttributes,
  type Request,
  readFamily,
  readString,
  readU32,
  u32,
  zeros,
} from "./message.ts";
import type { Netlink } from "./socket.ts";

/** A policy routing rule: packets that carry the bits of `mark`, or arrive by the link `from`, look in `table` first. */
export interface Rule {
  family: Family;
  priority: number;
  mark?: number;
  from?: string;
  table: number;
  protocol: number;
}

const RTM_NEWRULE = 32;
const RTM_DELRULE = 33;
const RTM_GETRULE = 34;
const FIB_RULE_HDR_BYTES = 12;
const FRA = { IIFNAME: 3, PRIORITY: 6, FWMARK: 10, TABLE: 15, FWMASK: 16, PROTOCOL: 21 };
const FR_ACT_TO_TBL = 1;

export function listRules(netlink: Netlink, protocol: number): Rule[] {
  const request = { action: "list routing rules", type: RTM_GETRULE, flags: 0, body: zeros(FIB_RULE_HDR_BYTES) };
  return netlink.dump(request, readRule).filter((rule) => rule.protocol === protocol);
}

export function addRule(rule: Rule): Request {
  return { action: `add IPv${rule.family} routing rule`, type: RTM_NEWRULE, flags: CREATE_NEW, body: describe(rule) };
}

export function deleteRule(rule: Rule): Request {
  return { action: `delete IPv${rule.family} routing rule`, type: RTM_DELRULE, flags: 0, body: describe(rule) };
}

export function readRule(body: Buffer): Rule | undefined {
  const family = readFamily(body);
  const attributes = parseAttributes(body, FIB_RULE_HDR_BYTES);
  return (
    family && {
      family,
      priority: readU32(attributes.get(FRA.PRIORITY)) ?? 0,
      mark: readU32(attributes.get(FRA.FWMARK)),
      from: readString(attributes.get(FRA.IIFNAME)),
      table: readU32(attributes.get(FRA.TABLE)) ?? 0,
      protocol: attributes.get(FRA.PROTOCOL)?.[0] ?? 0,
    }
  );
}

function describe({ family, priority, mark, from, table, protocol }: Rule): Bytes {
  return join(
    [familyCode(family), 0, 0, 0, 0, 0, 0, FR_ACT_TO_TBL],
    u32(0),
    attribute(FRA.PRIORITY, u32(priority)),
    optional(FRA.FWMARK, mark, u32),
    optional(FRA.FWMASK, mark, u32),
    optional(FRA.IIFNAME, from, cString),
    attribute(FRA.TABLE, u32(table)),
    attribute(FRA.PROTOCOL, [protocol]),
  );
}
