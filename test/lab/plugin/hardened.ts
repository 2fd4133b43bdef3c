import type { Namespace } from "../../support/namespace.ts";

/** Per-link sysctls as hardening guides and other software set them, each at its least helpful. */
export const HARDENED = {
  ipv4: {
    arp_ignore: 2,
    arp_filter: 1,
    arp_announce: 2,
    rp_filter: 1,
    src_valid_mark: 1,
    accept_redirects: 0,
    send_redirects: 0,
    secure_redirects: 0,
    shared_media: 0,
    accept_source_route: 0,
    drop_gratuitous_arp: 1,
    drop_unicast_in_l2_multicast: 1,
    ignore_routes_with_linkdown: 1,
  },
  ipv6: {
    accept_ra: 0,
    autoconf: 0,
    accept_redirects: 0,
    accept_dad: 2,
    use_tempaddr: 2,
    max_addresses: 1,
    drop_unsolicited_na: 1,
    drop_unicast_in_l2_multicast: 1,
    ignore_routes_with_linkdown: 1,
  },
};

/** Those that would cut off the host itself, were they set on its uplink too. */
export const FOR_NEW_LINKS = {
  ipv4: { forwarding: 0, medium_id: -1 },
  ipv6: { disable_ipv6: 1, addr_gen_mode: 1, dad_transmits: 60 },
};

/** `owners` are `all`, `default` or links. */
export function setSysctls(namespace: Namespace, owners: string[], settings: object): void {
  for (const [family, values] of Object.entries(settings)) {
    for (const [name, value] of Object.entries(values)) {
      for (const owner of owners) namespace.sysctl(`${family}/conf/${owner}/${name}`, value);
    }
  }
}

/** A new namespace copies the machine's own settings, which no test may change, so pods are hardened like hosts. */
export function harden(namespace: Namespace): void {
  setSysctls(namespace, ["all", "default"], HARDENED);
  setSysctls(namespace, ["default"], FOR_NEW_LINKS);
}
