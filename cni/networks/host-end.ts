// The host's side of an attachment, which the plugin makes and the agent repairs.
import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { RULE_PRIORITY } from "@podwire/shared/contracts/network-marks";
import type { Family } from "@podwire/shared/ip";
import type { Rule } from "@podwire/shared/netlink/rule";
import type { Sysctls } from "@podwire/shared/system/sysctl";

/** The priority of the routing rules in each family. It moves ahead of other programs' rules, such as a VPN's. */
export type Priorities = Record<Family, number>;

/** The policy routing rules that send traffic from `link` to the network's table, which matches every address. */
export function rulesFor(link: string, table: number, families: Family[], priorities?: Priorities): Rule[] {
  return families.map((family) => {
    return { family, priority: priorities?.[family] ?? RULE_PRIORITY, from: link, table, protocol: ROUTE_PROTOCOL };
  });
}

/** A link's sysctls, given the families that the host routes on it. The host answers no ARP for its own addresses. */
export function hostSysctls(link: string, routed: Family[]): Sysctls {
  const NEVER = "8";
  return {
    [`ipv4/conf/${link}/arp_ignore`]: NEVER,
    ...(routed.includes(4) && { [`ipv4/conf/${link}/forwarding`]: "1" }),
    [`ipv6/conf/${link}/accept_ra`]: "0",
    [`ipv6/conf/${link}/disable_ipv6`]: routed.includes(6) ? "0" : "1",
  };
}

/** `hostSysctls` for an attachment's veth, with proxy ARP where IPv4 is routed. */
export function memberSysctls(link: string, routed: Family[]): Sysctls {
  if (!routed.includes(4)) return hostSysctls(link, routed);
  // Proxy ARP answers for the gateway, which is no host address. A TAP's user asks, as does a pod whose MAC changed.
  return {
    ...hostSysctls(link, routed),
    [`ipv4/conf/${link}/proxy_arp`]: "1",
    [`ipv4/conf/${link}/medium_id`]: "0",
    [`ipv4/neigh/${link}/proxy_delay`]: "0",
  };
}
