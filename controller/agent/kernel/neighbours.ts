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
  list({ netlink, links }, isAmiss) {
    const link = links.get(TUNNEL_LINK)?.index;
    if (!link) return [];
    return (["forwarding", "neighbour"] as const).flatMap((table) =>
      listNeighbours(netlink, table, [link], (entry) => entry.permanent && isAmiss(entry)),
    );
  },
  key: ({ table, link, address, mac }) => `${link} ${table === "forwarding" ? mac : address}`,
  describe: ({ table, address }) => `${table} entry ${address}`,
  matches: (actual, wanted) => actual.address.equals(wanted.address) && sameValue(actual.mac, wanted.mac),
  put: (wanted) => [setNeighbour(wanted)],
  remove: deleteNeighbour,
});
