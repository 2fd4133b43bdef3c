import { isPodLink, shaperLinkName } from "@podwire/shared/contracts/marks";
import { deleteLink, hasLink, listLinks } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import type { Liveness } from "../store/store.ts";
import { parseAlias } from "./alias.ts";
import { hostConntrack } from "./conntrack.ts";

/**
 * Liveness by the host veth, which the kernel removes with the pod's namespace. `network` is the name in the veths'
 * aliases, and `remainsOf` deletes what else an attachment has on the host.
 */
export function linkLiveness(host: Netlink, network: string, remainsOf: (key: string) => Request[]): Liveness {
  return {
    list: () =>
      listLinks(host).flatMap(({ name, alias }) => {
        const owner = isPodLink(name) && parseAlias(network, alias);
        return owner ? { key: name, ...owner } : [];
      }),

    isDead: (key) => !hasLink(host, key),

    dismantle(key) {
      for (const failure of host.attempt([deleteLink(key), ...remainsOf(key)]).values()) {
        // A kernel without IPv6 has no rules for it.
        if (!hasCode(failure, "ENODEV", "ENOENT", "EAFNOSUPPORT")) throw failure;
      }
    },
  };
}

/** The default network's liveness, which also deletes a pod's IFB device and flushes conntrack. */
export function vethLiveness(host: Netlink, network: string, warn: (message: string) => void): Liveness {
  return { ...linkLiveness(host, network, (key) => [deleteLink(shaperLinkName(key))]), conntrack: hostConntrack(warn) };
}
