import {
  addAddress,
  deleteAddress,
  type LinkAddress,
  listAddresses,
  loneAddress,
} from "@podwire/shared/netlink/address";
import { listedKind } from "./kind.ts";

export const addresses = listedKind<LinkAddress>({
  name: "address",
  wanted: ({ addresses = [] }, { links }) =>
    addresses.flatMap(({ device, address }) => {
      const link = links.get(device);
      return link ? loneAddress(link.index, address) : [];
    }),
  list({ netlink, links, ownLinks, isPodLink }) {
    const tunnels = [...links.values()].filter(
      ({ index, vxlan, kind }) => (vxlan || kind === "wireguard") && ownLinks.includes(index),
    );
    const isOnTunnel = (link: number): boolean => tunnels.some(({ index }) => index === link);
    return listAddresses(netlink).filter(
      ({ link, address }) => isPodLink(link) || (isOnTunnel(link) && !address.isLinkLocal),
    );
  },
  key: ({ link, address, prefix }) => `${link} ${address}/${prefix.length}`,
  describe: ({ address }) => `address ${address}`,
  matches: () => true,
  put: (wanted) => [addAddress(wanted)],
  remove: (actual, host) => (host.isPodLink(actual.link) ? undefined : deleteAddress(actual)),
  // Add before removing: a link that loses its last IPv4 address loses its routes too.
  overlap: true,
});
