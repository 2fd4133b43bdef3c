// The host's side of an attachment, which the plugin makes and the agent repairs.
import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import type { Family } from "@podwire/shared/ip";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { Sysctls } from "@podwire/shared/system/sysctl";
import { RULE_PRIORITY } from "./marks.ts";

/** What arrives by `link` is routed by the network's table, which has an answer for every address. */
export function rulesFor(link: string, table: number, families: Family[]): Rule[] {
  return families.map((family) => ({ family, priority: RULE_PRIORITY, from: link, table, protocol: ROUTE_PROTOCOL }));
}

/** `routed` are the families that the host routes on the link. It answers ARP there for none of its own addresses. */
export function hostSysctls(link: string, routed: Family[]): Sysctls {
  const NEVER = "8";
  return {
    [`ipv4/conf/${link}/arp_ignore`]: NEVER,
    [`ipv6/conf/${link}/accept_ra`]: "0",
    [`ipv6/conf/${link}/disable_ipv6`]: routed.includes(6) ? "0" : "1",
  };
}
