import { isPodLink, shaperLinkName } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import { deleteLink, hasLink, listLinks } from "@podwire/shared/netlink/link";
import { forgetAddresses } from "@podwire/shared/netlink/netfilter";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import type { Witness } from "../store/store.ts";
import { parseAlias } from "./alias.ts";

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

    forget(addresses) {
      try {
        forgetAddresses(addresses.flatMap((text) => Address.tryParse(text) ?? []));
      } catch (error) {
        // Those entries expire by themselves, and a kernel without connection tracking has none.
        warn(`the connections of ${addresses.join(",")} are still tracked: ${messageOf(error)}`);
      }
    },
  };
}
