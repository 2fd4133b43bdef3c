// The per-link sysctls that a pod's veth needs. A new link copies `default`, a new namespace copies the host's IPv4
// `all` and `default`, and for most IPv4 settings the kernel obeys the greater of `all` and the link's own value.
import { readdirSync } from "node:fs";
import type { Family } from "@podwire/shared/ip";
import { inNamespace } from "@podwire/shared/system/namespace";
import { applySysctls, NET_SYSCTLS, readSysctl, type Sysctls } from "@podwire/shared/system/sysctl";

const ARP_IGNORE = { OWN_LINK: 1, OWN_SUBNET: 2, ANY_LINK: 3, NEVER: 8 };
const RP_FILTER = { STRICT: 1, LOOSE: 2 };

/** The greatest values under which a pod answers ARP from a gateway that is outside its /32, on any of its links. */
const POD_LIMITS = { arp_ignore: ARP_IGNORE.OWN_LINK, arp_filter: 0 };
/** The limits on a shared link, where a pod must also not proxy ARP for others. */
const SHARED_LINK_LIMITS = { ...POD_LIMITS, proxy_arp: 0, proxy_arp_pvlan: 0 };

export interface HostEnd {
  name: string;
  families: Family[];
  /** Whether the node calls the pod's hostPorts on 127.0.0.1. The agent's rules keep the pod from using that. */
  routesLocalnet?: boolean;
}

const ipv4Setting = (directory: string, link: string, name: string): number =>
  Number(readSysctl(directory, `ipv4/conf/${link}/${name}`) ?? 0);

/**
 * What the host's end of a pod's veth must have. The plugin sets it and the agent repairs it, since udev has
 * systemd-sysctl apply its `conf.*` patterns to each new link a moment later. A value that works is left as found.
 */
export function hostEndSysctls(directory: string, { name, families, routesLocalnet }: HostEnd): Sysctls {
  const [ipv4, ipv6] = [`ipv4/conf/${name}`, `ipv6/conf/${name}`];
  const sysctls: Sysctls = {};
  if (families.includes(4)) {
    // Forwarding depends on the ingress link's own setting, not on ip_forward.
    sysctls[`${ipv4}/forwarding`] = "1";
    // Answer ARP for the gateway, which a pod sends once its MAC changes. Only a greater value overrides `all`.
    const arpIgnore = Math.max(ipv4Setting(directory, "all", "arp_ignore"), ipv4Setting(directory, name, "arp_ignore"));
    if (arpIgnore === ARP_IGNORE.OWN_SUBNET || arpIgnore === ARP_IGNORE.NEVER) {
      sysctls[`${ipv4}/arp_ignore`] = String(ARP_IGNORE.ANY_LINK);
    }
    if (routesLocalnet) sysctls[`${ipv4}/route_localnet`] = "1";
  }
  // A pod must not reach the host by a family that it was not given, nor be the host's router.
  if (!families.includes(6)) return { ...sysctls, [`${ipv6}/disable_ipv6`]: "1" };
  sysctls[`${ipv6}/accept_ra`] = "0";
  // To forward to a pod the host solicits it from a link-local address, so it needs one, and soon.
  if (readSysctl(directory, `${ipv6}/addr_gen_mode`) === "1") sysctls[`${ipv6}/addr_gen_mode`] = "0";
  if (Number(readSysctl(directory, `${ipv6}/dad_transmits`)) > 1) sysctls[`${ipv6}/dad_transmits`] = "1";
  return { ...sysctls, [`${ipv6}/disable_ipv6`]: "0" };
}

/** Sets up the pod's end, before it comes up. `isShared` says that other hosts are on the link. */
export function configurePodEnd(namespaceFd: number, link: string, families: Family[], isShared = false): void {
  inNamespace(namespaceFd, () => {
    if (families.includes(6)) applySysctls(NET_SYSCTLS, { [`ipv6/conf/${link}/disable_ipv6`]: "0" });
    if (!families.includes(4)) return;
    for (const [name, limit] of Object.entries(isShared ? SHARED_LINK_LIMITS : POD_LIMITS)) lower(link, name, limit);
    // Loosen rp_filter: a pod with several links may receive from an address on one, and route to it by another.
    const rpFilter = Math.max(...["all", link].map((owner) => ipv4Setting(NET_SYSCTLS, owner, "rp_filter")));
    if (rpFilter === RP_FILTER.STRICT) {
      applySysctls(NET_SYSCTLS, { [`ipv4/conf/${link}/rp_filter`]: String(RP_FILTER.LOOSE) });
    }
  });
}

/** Lowers a setting for one link of a pod. Where the pod's `all` is in the way, its other links take that value over. */
function lower(link: string, name: string, limit: number): void {
  const read = (owner: string): number => ipv4Setting(NET_SYSCTLS, owner, name);
  const write = (owner: string, value: number): void =>
    applySysctls(NET_SYSCTLS, { [`ipv4/conf/${owner}/${name}`]: String(value) });
  const all = read("all");
  if (all > limit) {
    const others = readdirSync(`${NET_SYSCTLS}/ipv4/conf`).filter((owner) => owner !== "all" && owner !== link);
    for (const [owner, own] of others.map((other) => [other, read(other)] as const)) write(owner, Math.max(all, own));
    write("all", limit);
  }
  // Set the link last, because a change of `default` also reaches links that have no address yet.
  if (read(link) > limit) write(link, limit);
}
