// From a network's blocks and this node's attachments to kernel objects.

import { hostSysctls, type Priorities, rulesFor } from "@podwire/cni/networks";
import { layOut } from "@podwire/shared/contracts/block-layout";
import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { bridgeName, macOf, RULE_PRIORITY, routedGateway, tunnelName } from "@podwire/shared/contracts/network-marks";
import { Address, type Family, type Mac, Prefix } from "@podwire/shared/ip";
import { FLOOD_MAC } from "@podwire/shared/netlink/neighbour";
import { everywhere } from "@podwire/shared/netlink/route";
import { subnetsOf } from "../../../api/network.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { DesiredState } from "../../kernel/desired-state.ts";
import { priorityAmong } from "../../kernel/host-rules.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import {
  fdbEntry,
  neighbourEntry,
  nextHopTo,
  tunnelMac,
  type VxlanSettings,
  vtepOf,
  vtepsOf,
  vxlanLink,
} from "../../transport/vxlan-link.ts";
import type { Member, Segment } from "./segment.ts";

/** The metric of the blackhole routes, behind any route of the Network's own. */
const BLACKHOLE_METRIC = 4096;
/**
 * The most remote addresses that get static FDB and neighbour entries, three each. Further ones are found by flooding,
 * as on a switch.
 */
const MAX_STATIC_ADDRESSES = 4096;

export interface NetworkState extends DesiredState {
  number: number;
  /** The allowed VTEPs: where its VXLAN packets may come from. */
  vteps: Address[];
}

export interface PlanOptions {
  localNode: LocalNode;
  settings: Pick<AgentSettings, "nodeName"> & VxlanSettings;
  /** Whether a peer's own address is reached through WireGuard. */
  isEncrypted(address: Address): boolean;
}

interface Remote {
  cidr: Prefix;
  /** Where its packets go, and the MAC of the tunnel there. */
  endpoint: Address;
  mac: Mac;
}

/** The kernel objects of one Network on this node. `uplink` is the node's own interface, where it is a port. */
export function planNetwork(
  segment: Segment,
  members: Member[],
  { localNode, settings, isEncrypted }: PlanOptions,
  uplink?: string,
): NetworkState {
  const { number, spec, blocks } = segment;
  const vteps: Address[] = [];
  const remotes = blocks.flatMap(({ node, peer, cidr }): Remote[] => {
    const endpoint = peer && node !== settings.nodeName ? vtepOf(localNode, peer) : undefined;
    if (!peer || !endpoint) return [];
    const known = vtepsOf(peer, endpoint);
    vteps.push(...known);
    // WireGuard leads to the peer's own address, and not to that of a NAT before it.
    return [{ cidr, endpoint: known.find(isEncrypted) ?? endpoint, mac: tunnelMac(endpoint) }];
  });
  const routed = spec.type === "routed" ? subnetsOf(spec).map(({ family }) => family) : [];
  const name = tunnelName(number);
  const device = {
    name,
    vni: number,
    group: number,
    learning: spec.type === "bridged",
    sysctls: hostSysctls(name, routed),
  };
  const tunnel = vxlanLink(localNode, settings, device);
  const parts =
    routed.length > 0
      ? route(segment, members, remotes, routed)
      : bridge(segment, members, remotes, tunnel.mac, uplink);
  // A bridge gets routing rules too. A frame for a bridge's own MAC would otherwise be routed as the host's packets
  // are.
  const families: Family[] = parts.bridges ? [4] : routed;
  const links = parts.bridges ?? parts.ports ?? [];
  const rules = links.flatMap((link) => rulesFor(link.name, number, families, prioritiesAt(localNode)));
  return { number, vteps, tunnels: [tunnel], rules, forwarding: routed, ...parts };
}

/** The priorities of the Networks' routing rules: ahead of other programs' rules, and of the default network's. */
export function prioritiesAt({ rules }: LocalNode): Priorities {
  return { 4: priorityAmong(rules[4], RULE_PRIORITY, 1), 6: priorityAmong(rules[6], RULE_PRIORITY, 1) };
}

function route({ number, spec }: Segment, members: Member[], remotes: Remote[], families: Family[]): DesiredState {
  const tunnel = tunnelName(number);
  const inTable = { table: number, protocol: ROUTE_PROTOCOL };
  const local = members.flatMap(({ key: device, addresses }) =>
    addresses.map((address) => ({ device, address, mac: macOf(addresses) })),
  );
  const hops = remotes.map(({ cidr, endpoint, mac }) => {
    return { cidr, endpoint, device: tunnel, mac, address: nextHopTo(cidr, mac) };
  });
  const through = (destination: Prefix, hop: { device: string; address: Address }) => {
    return { destination, device: hop.device, gateway: hop.address, onlink: !hop.address.isLinkLocal, ...inTable };
  };
  const links = [tunnel, ...members.map(({ key }) => key)];
  return {
    ports: links.map((name) => ({ name, group: number })),
    addresses: local.flatMap(({ device, address }) =>
      address.family === 6 ? { device, address: routedGateway(6) } : [],
    ),
    neighbours: [
      ...[...local, ...hops].map(({ device, address, mac }) => neighbourEntry(device, address, mac)),
      ...hops.map(({ endpoint, mac }) => fdbEntry(tunnel, endpoint, mac)),
    ],
    routes: [
      ...blackholes(number, families),
      // A route to the gateway, since the kernel answers proxy ARP only for an address that it has a route to.
      ...(families.includes(4) ? [{ destination: Prefix.of(routedGateway(4)), device: tunnel, ...inTable }] : []),
      ...local.map(({ device, address }) => ({ destination: Prefix.of(address), device, ...inTable })),
      ...hops.map((hop) => through(hop.cidr, hop)),
      ...spec.routes.flatMap(({ to, via }) => {
        // Skip an invalid route, which the Network's status reports. In the table it would take members' traffic.
        if (via?.family !== to.family || subnetsOf(spec).some((subnet) => subnet.contains(to))) return [];
        const hop = local.find(({ address }) => address.equals(via)) ?? hops.find(({ cidr }) => cidr.contains(via));
        return hop ? through(to, hop) : [];
      }),
    ],
  };
}

/** The kernel objects of a bridged Network or a wire. A wire is a bridge that learns and filters nothing. */
function bridge(
  { number, spec }: Segment,
  members: Member[],
  remotes: Remote[],
  mac: Mac,
  uplink?: string,
): DesiredState {
  const [name, tunnel] = [bridgeName(number), tunnelName(number)];
  const transparent = spec.type === "wire";
  const port = { group: number, bridge: name, transparent };
  const known = transparent ? [] : remotes.values().flatMap(addressesIn).take(MAX_STATIC_ADDRESSES).toArray();
  return {
    bridges: [{ name, mac, sysctls: hostSysctls(name, []) }],
    ports: [
      { name, group: number },
      { name: tunnel, ...port, answered: !transparent },
      ...members.map(({ key }) => ({ name: key, ...port })),
      ...(uplink ? [{ name: uplink, bridge: name }] : []),
    ],
    staticMacs: [{ device: tunnel, macs: known.map((remote) => remote.mac) }],
    neighbours: [
      ...remotes.map(({ endpoint }) => fdbEntry(tunnel, endpoint, FLOOD_MAC)),
      ...known.flatMap(({ address, endpoint, mac }) => [
        fdbEntry(tunnel, endpoint, mac),
        neighbourEntry(name, address, mac),
      ]),
    ],
    routes: blackholes(number, [4]),
  };
}

function* addressesIn({ cidr, endpoint }: Remote): Generator<{ address: Address; endpoint: Address; mac: Mac }> {
  if (cidr.family !== 4) return;
  const { first, last } = layOut(cidr);
  for (let address = first; Address.compare(address, last) <= 0; address = address.add(1)) {
    yield { address, endpoint, mac: macOf([address]) };
  }
}

function blackholes(table: number, families: Family[]): NonNullable<DesiredState["routes"]> {
  return families.map((family) => {
    return {
      destination: everywhere(family),
      table,
      protocol: ROUTE_PROTOCOL,
      blackhole: true,
      metric: BLACKHOLE_METRIC,
    };
  });
}
