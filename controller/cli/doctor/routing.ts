// What the host's own rules do to pods' packets.
import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { type Address, AddressSet, type Prefix } from "@podwire/shared/ip";
import { readHostRoute } from "@podwire/shared/netlink/host-route";
import { matchRoute } from "@podwire/shared/netlink/lookup";
import { findConnections } from "@podwire/shared/netlink/netfilter";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { type Check, someOf } from "../../agent/features/check.ts";
import { hostPortsOf, PROTOCOLS } from "../../agent/features/hostport/ports.ts";

/** Asks the kernel which route it would take. */
export const checkRoutingRules: Check = async ({ desired }) => {
  const { datapath, attachments } = await desired();
  const pods = [
    ...attachments.flatMap(({ addresses }) => addresses),
    ...datapath.peers.flatMap(({ routes }) =>
      routes.flatMap(({ table, destination }) => (table ? [] : destination.last)),
    ),
  ];
  const diverted = withNetlink((netlink) =>
    pods.flatMap((address) => {
      const route = matchRoute(netlink, address, readHostRoute);
      return route && route.protocol !== ROUTE_PROTOCOL && route.table !== MAIN_TABLE ? { address, ...route } : [];
    }),
  );
  return Array.from(
    Map.groupBy(diverted, ({ table }) => table),
    ([table, group]) => ({
      problem: `a routing rule sends packets for pods to table ${table}: ${someOf(group.map(({ address }) => address))}`,
      remedy:
        "a running agent puts its own rules in front; if it does not, move that rule after the one for table local",
    }),
  );
};

/** Another program's NAT rule shows in the connections that it has translated, however it is written. */
export const checkSourceNat: Check = async ({ desired }) => {
  const { localNode, ranges } = (await desired()).datapath;
  const pooled = AddressSet.of(localNode.pooled);
  const behindNat = new Set<string>();
  for (const [family, own] of Map.groupBy(ranges, ({ cidr }) => cidr.family)) {
    const isOwn = (address: Address): boolean => own.some(({ cidr }) => cidr.contains(address));
    const hints = own.map(({ cidr }) => leadingBytes(cidr));
    const masqueraded = findConnections({ family, hints }, ({ original, reply }) => {
      const isPodToPod = isOwn(original.source) && pooled.contains(original.destination);
      // kube-proxy masquerades only what it has sent elsewhere.
      return isPodToPod && original.destination.equals(reply.source) && !original.source.equals(reply.destination);
    });
    for (const { original } of masqueraded) behindNat.add(`${original.source} to ${original.destination}`);
  }
  if (behindNat.size === 0) return [];
  return [
    {
      problem: `another program's rule masquerades connections between pods, which policies then cannot match: ${someOf([...behindNat])}`,
      remedy: `exempt ${someOf(localNode.pooled)} from it as a destination; iptables-save -t nat and nft list ruleset show it`,
    },
  ];
};

/** An earlier NAT rule takes a hostPort, as a Service should. One that leads nowhere shows in unanswered connections. */
export const checkHostPorts: Check = async ({ desired }) => {
  const { attachments, underlay } = await desired();
  const isLocal = (ip: Address): boolean => underlay.present.some(({ address }) => address.equals(ip));
  const taken = new Set<string>();
  for (const [family, ports] of Map.groupBy(hostPortsOf(attachments), (port) => port.family)) {
    const hints = ports.map(({ hostPort }) => Uint8Array.of(hostPort >> 8, hostPort & 0xff));
    const diverted = findConnections({ family, hints, unanswered: true }, ({ original, reply, answered }) => {
      const { protocol, destination, destinationPort } = original;
      const own = ports.filter(
        (port) =>
          PROTOCOLS[port.protocol] === protocol &&
          port.hostPort === destinationPort &&
          (port.hostIP?.equals(destination) ?? isLocal(destination)),
      );
      const isElsewhere = !reply.source.equals(destination) && !own.some(({ pod }) => pod.equals(reply.source));
      return !answered && own.length > 0 && isElsewhere;
    });
    for (const { original, reply } of diverted) taken.add(`port ${original.destinationPort} to ${reply.source}`);
  }
  if (taken.size === 0) return [];
  return [
    {
      problem: `another program's rule sends a hostPort to an address that does not answer: ${someOf([...taken])}`,
      remedy:
        "look for a Service with that port; if an earlier network's portmap plugin left the rule, run iptables -t nat -F CNI-HOSTPORT-DNAT",
    },
  ];
};

const leadingBytes = ({ first, length }: Prefix): Uint8Array => first.toBytes().slice(0, length >> 3);
