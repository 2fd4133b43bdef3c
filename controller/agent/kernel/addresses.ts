import { TUNNEL_LINK } from "@podwire/shared/contracts/marks";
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
  list: (host) =>
    listAddresses(host.netlink).filter(
      ({ link, address }) =>
        host.isPodLink(link) || (link === host.links.get(TUNNEL_LINK)?.index && !address.isLinkLocal),
    ),
  key: ({ link, address, prefix }) => `${link} ${address}/${prefix.length}`,
  describe: ({ address }) => `address ${address}`,
  matches: () => true,
  put: (wanted) => [addAddress(wanted)],
  remove: (actual, host) => (host.isPodLink(actual.link) ? undefined : deleteAddress(actual)),
  // A link that loses its last IPv4 address loses its routes too.
  overlap: true,
});
