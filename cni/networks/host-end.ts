// The host's side of an attachment, which the plugin makes and the agent repairs.
import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { RULE_PRIORITY } from "@podwire/shared/contracts/network-marks";
import type { Family } from "@podwire/shared/ip";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { Sysctls } from "@podwire/shared/system/sysctl";

/** Where the rules stand in each family. They move ahead of other programs' rules, such as a VPN's. */
export type Priorities = Record<Family, number>;

/** What arrives by `link` is routed by the network's table, which has an answer for every address. */
export function rulesFor(link: string, table: number, families: Family[], priorities?: Priorities): Rule[] {
  return families.map((family) => {
    return { family, priority: priorities?.[family] ?? RULE_PRIORITY, from: link, table, protocol: ROUTE_PROTOCOL };
  });
}

/** `routed` are the families that the host routes on the link. It answers ARP there for none of its own addresses. */
export function hostSysctls(link: string, routed: Family[]): Sysctls {
  const NEVER = "8";
  return {
    [`ipv4/conf/${link}/arp_ignore`]: NEVER,
    ...(routed.includes(4) && { [`ipv4/conf/${link}/forwarding`]: "1" }),
    [`ipv6/conf/${link}/accept_ra`]: "0",
    [`ipv6/conf/${link}/disable_ipv6`]: routed.includes(6) ? "0" : "1",
  };
}

/** The same for an attachment's veth. */
export function memberSysctls(link: string, routed: Family[]): Sysctls {
  if (!routed.includes(4)) return hostSysctls(link, routed);
  // The IPv4 gateway is no address of the host's. A TAP's holder asks for it, and so does a pod whose MAC has changed.
  return {
    ...hostSysctls(link, routed),
    [`ipv4/conf/${link}/proxy_arp`]: "1",
    [`ipv4/conf/${link}/medium_id`]: "0",
    [`ipv4/neigh/${link}/proxy_delay`]: "0",
  };
}
