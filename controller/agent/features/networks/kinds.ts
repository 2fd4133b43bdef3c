// The reconciler's kinds for Networks. They own the links in the Networks' groups, and what is in the Networks' tables.
import { hostSysctls, LAST_NUMBER, PARKED_GROUP, tunnelName } from "@podwire/cni/networks";
import { isPodLink, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { listAddresses } from "@podwire/shared/netlink/address";
import { addBridge, joinBridge } from "@podwire/shared/netlink/bridge";
import { deleteLink, findLink, type Link, setLink } from "@podwire/shared/netlink/link";
import {
  deleteStaticMac,
  FLOOD_MAC,
  listNeighbours,
  listStaticMacs,
  type StaticMac,
  setStaticMac,
} from "@podwire/shared/netlink/neighbour";
import { listRoutes } from "@podwire/shared/netlink/route";
import { deleteRule, listRules } from "@podwire/shared/netlink/rule";
import { addresses } from "../../kernel/addresses.ts";
import { type Change, type Host, type Kind, listedKind, sameValue } from "../../kernel/kind.ts";
import { compareSysctls, compareTunnel, linkSettings } from "../../kernel/links.ts";
import { neighbours } from "../../kernel/neighbours.ts";
import { routes } from "../../kernel/routes.ts";
import { rules } from "../../kernel/rules.ts";
import type { NetworkWiring, Port } from "./desired.ts";

export const isNetworkNumber = (number = 0): boolean => number >= PARKED_GROUP && number <= LAST_NUMBER;

const isDevice = ({ name }: Link): boolean => /^pw-(br|vx)112\d{3}$/.test(name);

function change(state: Change["state"], name: string, ...remedy: Extract<Change["remedy"], unknown[]>): Change {
  return { kind: "link", state, object: `link ${name}`, remedy };
}

/** `parked` are attachments that must carry nothing. Each kind may depend on those before it. */
export function kindsFor(wirings: NetworkWiring[], parked: string[]): Kind[] {
  const bridges = wirings.flatMap(({ bridge }) => bridge ?? []);
  const tunnels = wirings.flatMap((wiring) => wiring.tunnels ?? []);
  const ports = wirings.flatMap((wiring) => wiring.ports);
  const names = new Set(ports.map(({ name }) => name));
  const indexesIn = ({ links }: Host): number[] =>
    [...links.values()].filter((link) => names.has(link.name)).map(({ index }) => index);

  const devices: Kind = ({ links }) => [
    ...parked
      .flatMap((name) => links.get(name) ?? [])
      .filter(({ up, group }) => up || group !== PARKED_GROUP)
      .map(({ name }) => change("stale", name, setLink(name, { up: false, group: PARKED_GROUP, master: 0 }))),
    ...[...links.values()].flatMap((link) =>
      isDevice(link) && !names.has(link.name) ? change("stale", link.name, deleteLink(link.name)) : [],
    ),
    ...tunnels.flatMap((tunnel) => compareTunnel(tunnel, links.get(tunnel.name))),
    // A bridge stays down until the host is deaf on it.
    ...bridges.flatMap(({ name, mac }) => (links.has(name) ? [] : change("missing", name, addBridge(name, { mac })))),
  ];

  const bridgeSettings: Kind = ({ sysctlDir }) =>
    bridges.flatMap(({ name }) => compareSysctls(sysctlDir, hostSysctls(name, [])));

  const membership: Kind = (host) => {
    const own = bridges.map(({ name }) => host.links.get(name)?.index ?? -1);
    // The plugin adds its own ports, and may have just done so.
    const strangers = [...host.links.values()].filter(
      ({ name, master = 0 }) => own.includes(master) && !names.has(name) && !isPodLink(name),
    );
    return [
      ...strangers.map(({ name }) => change("stale", name, setLink(name, { master: 0 }))),
      ...ports.flatMap((port) => comparePort(port, host)),
    ];
  };

  const staticMacs = listedKind<StaticMac>({
    name: "neighbour",
    wanted(wiring, { links }) {
      const { number = 0, remoteMacs = [] } = wirings.find((own) => own === wiring) ?? {};
      const link = links.get(tunnelName(number))?.index;
      return link ? remoteMacs.map((mac) => ({ link, mac })) : [];
    },
    list: (host) => (bridges.length > 0 ? listStaticMacs(host.netlink, ...indexesIn(host)) : []),
    key: ({ link, mac }) => `${link} ${mac}`,
    describe: ({ mac }) => `static MAC ${mac}`,
    matches: () => true,
    put: (wanted) => [setStaticMac(wanted)],
    remove: deleteStaticMac,
  });

  const ownNeighbours = neighbours.varied({
    list(host) {
      // A node's own interface keeps its neighbours.
      const links = [...host.links.values()].flatMap((link) =>
        names.has(link.name) && isNetworkNumber(link.group) ? link.index : [],
      );
      const tables = links.length > 0 ? (["forwarding", "neighbour"] as const) : [];
      return tables.flatMap((table) => listNeighbours(host.netlink, table, links)).filter(({ permanent }) => permanent);
    },
    key({ table, link, address, mac }) {
      if (table === "neighbour") return `${link} ${address}`;
      return `${link} ${mac} ${sameValue(mac, FLOOD_MAC) ? address : ""}`;
    },
  });

  return [
    devices,
    linkSettings,
    bridgeSettings,
    membership,
    ownAddresses,
    ownNeighbours,
    staticMacs,
    ownRoutes,
    ownRules(wirings),
  ];
}

function comparePort(port: Port, { links }: Host): Change[] {
  const { name, group } = port;
  const [link, master] = [links.get(name), links.get(port.bridge ?? "")?.index];
  if (!link || (port.bridge && !master)) return [];
  const joining = master && link.master !== master ? joinBridge(name, master, port) : [];
  if (link.up && link.group === (group ?? link.group) && joining.length === 0) return [];
  return [change("different", name, setLink(name, { group }), ...joining, setLink(name, { up: true }))];
}

const ownAddresses = addresses.varied({
  list: (host) => listAddresses(host.netlink).filter(({ link }) => host.isPodLink(link)),
});

const ownRoutes = routes.varied({
  describe: ({ destination, table }) => `route ${destination} in table ${table}`,
  list: ({ netlink }) => listRoutes(netlink, ROUTE_PROTOCOL).filter(({ table }) => isNetworkNumber(table)),
});

function ownRules(wirings: NetworkWiring[]): Kind {
  const known = new Set(wirings.flatMap(({ ports }) => ports.map(({ name }) => name)));
  return rules.varied({
    list: ({ netlink }) => listRules(netlink, ROUTE_PROTOCOL).filter(({ table }) => isNetworkNumber(table)),
    key: ({ family, priority, from, table }) => `${family} ${priority} ${from} ${table}`,
    remove(rule, { netlink }) {
      const { from = "", table } = rule;
      // An attachment may be newer than all that this pass knows.
      const isNew = isPodLink(from) && !known.has(from) && findLink(netlink, from)?.group === table;
      return isNew ? undefined : deleteRule(rule);
    },
  });
}
