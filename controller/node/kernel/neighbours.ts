import { TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { deleteNeighbour, listNeighbours, type Neighbour, setNeighbour } from "@podwire/shared/netlink/neighbour";
import { listedKind, sameValue } from "./kind.ts";

/** The tunnel's neighbours, and its forwarding entries. */
export const neighbours = listedKind<Neighbour>({
  name: "neighbour",
  wanted: ({ neighbours = [] }, { links }) =>
    neighbours.flatMap(({ device, table, address, mac, permanent }) => {
      const link = links.get(device)?.index;
      return link ? { table, link, address, mac, permanent } : [];
    }),
  list({ netlink, links }) {
    const link = links.get(TUNNEL_LINK)?.index;
    if (!link) return [];
    const all = [...listNeighbours(netlink, "forwarding", link), ...listNeighbours(netlink, "neighbour", link)];
    return all.filter(({ permanent }) => permanent);
  },
  key: ({ table, link, address, mac }) => `${link} ${table === "forwarding" ? mac : address}`,
  describe: ({ table, address }) => `${table} entry ${address}`,
  matches: (actual, wanted) => actual.address.equals(wanted.address) && sameValue(actual.mac, wanted.mac),
  put: (wanted) => [setNeighbour(wanted)],
  remove: deleteNeighbour,
});
