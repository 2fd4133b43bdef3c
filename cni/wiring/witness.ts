import { isPodLink, shaperLinkName } from "@podwire/shared/contracts/marks";
import { deleteLink, hasLink, listLinks } from "@podwire/shared/netlink/link";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import type { Witness } from "../store/store.ts";
import { parseAlias } from "./alias.ts";
import { hostConntrack } from "./conntrack.ts";

/** An allocation lives as long as its veth, which the kernel removes with the pod's namespace. */
export function vethWitness(host: Netlink, network: string, warn: (message: string) => void): Witness {
  return {
    list: () =>
      listLinks(host).flatMap(({ name, alias }) => {
        const owner = isPodLink(name) && parseAlias(network, alias);
        return owner ? { key: name, ...owner } : [];
      }),

    isDead: (key) => !hasLink(host, key),

    dismantle(key) {
      for (const failure of host.attempt([deleteLink(key), deleteLink(shaperLinkName(key))]).values()) {
        if (!hasCode(failure, "ENODEV")) throw failure;
      }
    },

    conntrack: hostConntrack(warn),
  };
}
