import {
  deleteNdpProxy,
  deleteNeighbour,
  deleteStaticMac,
  FLOOD_MAC,
  listNdpProxies,
  listNeighbours,
  listStaticMacs,
  type NdpProxy,
  type Neighbour,
  type StaticMac,
  setNdpProxy,
  setNeighbour,
  setStaticMac,
} from "@podwire/shared/netlink/neighbour";
import { type Kind, listedKind, sameValue } from "./kind.ts";

/** Permanent neighbours, and tunnels' FDB entries. */
export const neighbours = listedKind<Neighbour>({
  name: "neighbour",
  wanted: ({ neighbours = [] }, { links }) =>
    neighbours.flatMap(({ device, table, address, mac, permanent }) => {
      const link = links.get(device)?.index;
      return link ? { table, link, address, mac, permanent } : [];
    }),
  list({ netlink, ownLinks }, isAmiss) {
    const tables = ownLinks.length > 0 ? (["forwarding", "neighbour"] as const) : [];
    return tables.flatMap((table) =>
      listNeighbours(netlink, table, ownLinks, (entry) => entry.permanent && isAmiss(entry)),
    );
  },
  key({ table, link, address, mac }) {
    if (table === "neighbour") return `${link} ${address}`;
    // The flood entry has a VTEP for each peer.
    return sameValue(mac, FLOOD_MAC) ? `${link} ${mac} ${address}` : `${link} ${mac}`;
  },
  describe: ({ table, address }) => `${table === "neighbour" ? "neighbour" : "FDB"} entry ${address}`,
  matches: (actual, wanted) => actual.address.equals(wanted.address) && sameValue(actual.mac, wanted.mac),
  put: (wanted) => [setNeighbour(wanted)],
  remove: deleteNeighbour,
});

export const staticMacs = listedKind<StaticMac>({
  name: "neighbour",
  wanted: ({ staticMacs = [] }, { links }) =>
    staticMacs.flatMap(({ device, macs }) => {
      const link = links.get(device)?.index;
      return link ? macs.map((mac) => ({ link, mac })) : [];
    }),
  list({ netlink, links, ownLinks }) {
    const hasBridge = links.values().some(({ index, kind }) => kind === "bridge" && ownLinks.includes(index));
    return hasBridge ? listStaticMacs(netlink, ...ownLinks) : [];
  },
  key: ({ link, mac }) => `${link} ${mac}`,
  describe: ({ mac }) => `static MAC ${mac}`,
  matches: () => true,
  put: (wanted) => [setStaticMac(wanted)],
  remove: deleteStaticMac,
});

/** Only the links that the desired state names are looked at, so a node with none lists nothing. */
export const ndpProxies: Kind = (host, desired) => {
  const indexes = desired.flatMap(({ proxies = [] }) => proxies).map(({ name }) => host.links.get(name)?.index);
  if (indexes.length === 0) return [];
  return listedKind<NdpProxy>({
    name: "neighbour",
    wanted: ({ proxies = [] }, { links }) =>
      proxies.flatMap(({ name, ndp }) => {
        const link = links.get(name)?.index;
        return link ? ndp.map((address) => ({ link, address })) : [];
      }),
    list: ({ netlink }) => listNdpProxies(netlink).filter(({ link }) => indexes.includes(link)),
    key: ({ link, address }) => `${link} ${address}`,
    describe: ({ address }) => `NDP proxy ${address}`,
    matches: () => true,
    put: (wanted) => [setNdpProxy(wanted)],
    remove: deleteNdpProxy,
  })(host, desired);
};
