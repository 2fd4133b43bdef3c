// Joins a namespace to a network with a veth. Deleting the veth undoes all of it but the rules and the TAP.

import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { bridgeName, macNamed, macOf, routedGateway, tunnelName } from "@podwire/shared/contracts/network-marks";
import { type Address, type Mac, Prefix } from "@podwire/shared/ip";
import { addAddress, loneAddress } from "@podwire/shared/netlink/address";
import { joinBridge } from "@podwire/shared/netlink/bridge";
import { findLink } from "@podwire/shared/netlink/link";
import { CREATE_OR_REPLACE, NLM_F_APPEND, NLM_F_CREATE, type Request } from "@podwire/shared/netlink/message";
import { setNeighbour } from "@podwire/shared/netlink/neighbour";
import { addRoute } from "@podwire/shared/netlink/route";
import { addRule } from "@podwire/shared/netlink/rule";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { applySysctls, NET_SYSCTLS } from "@podwire/shared/system/sysctl";
import { CniError, CODE } from "../protocol/errors.ts";
import type { Outcome } from "../protocol/result.ts";
import { hostRoute } from "../wiring/attach.ts";
import type { PodNamespace } from "../wiring/pod-namespace.ts";
import { settleAddresses } from "../wiring/settle.ts";
import { configurePodEnd } from "../wiring/sysctls.ts";
import { createVeth } from "../wiring/veth.ts";
import type { NetworkConfig } from "./config.ts";
import { memberSysctls, rulesFor } from "./host-end.ts";
import type { Admitted } from "./requests.ts";
import { addTap } from "./tap.ts";

export interface Placed extends Admitted {
  key: string;
  ifname: string;
  alias: string;
  addresses: Address[];
}

export function wire(host: Netlink, pod: PodNamespace, link: Placed): Outcome {
  const { network, terms, key, ifname, alias, addresses, tap } = link;
  const { type, number, mtu } = terms;
  const device = findLink(host, type === "routed" ? tunnelName(number) : bridgeName(number));
  if (!device) {
    const message = `the agent has not set up network ${network} on this node`;
    throw new CniError(CODE.tryAgain, message, "Check the podwire agent on this node.");
  }
  const [hostMac, mac] = [macNamed(key), macOf(addresses)];
  const families = addresses.map(({ family }) => family);
  const inner = tap ? key : ifname;
  const outcome = outcomeOf(link, mac, pod.path);

  // The host's end stays down until its sysctls and rules keep its traffic out of the host's own routing tables.
  const pair = { host: { name: key, mac: hostMac, group: number, alias }, pod: { name: inner, mac }, mtu };
  const { hostIndex: hostEnd, podIndex: podEnd } = createVeth(host, pod, pair, () => {
    applySysctls(NET_SYSCTLS, memberSysctls(key, type === "routed" ? families : []));
    if (type === "routed") host.run(...rulesFor(key, number, families, terms.priorities).map(addRule));
    else host.run(...joinBridge(key, device.index, { transparent: type === "wire" }));
    if (tap) addTap(pod, { name: ifname, key, mtu, settings: settingsOf(outcome, mac) });
    else configurePodEnd(pod.fd, inner, families, type !== "routed");
  });

  if (type === "routed") host.run(...addresses.flatMap((address) => routeTo(hostEnd, address, mac, number)));
  if (tap) return outcome;
  pod.netlink.run(...configure(podEnd, terms, outcome, hostMac));
  settleAddresses(pod.netlink, addresses);
  return outcome;
}

function outcomeOf({ terms, key, ifname, addresses }: Placed, mac: Mac, sandbox: string): Outcome {
  const { type, mtu, subnets, gateway } = terms;
  const routed = type === "routed";
  const ips = addresses.map((address) => ({
    address,
    length: ((!routed && subnets.find((subnet) => subnet.contains(address))) || Prefix.of(address)).length,
    gateway: routed ? routedGateway(address.family) : gateway?.family === address.family ? gateway : undefined,
    link: 1,
  }));
  // Skip the routes whose next hop is this attachment itself.
  const given = terms.routes.filter(({ via }) => !addresses.some((address) => via?.equals(address)));
  const routes = routed
    ? [...subnets, ...given.map(({ to }) => to)].map((dst) => ({ dst, gw: routedGateway(dst.family) }))
    : given.map(({ to, via }) => ({ dst: to, gw: via }));
  const interfaces = [
    { name: key, mac: macNamed(key), mtu },
    { name: ifname, mac, mtu, sandbox },
  ];
  return { interfaces, ips, routes };
}

function settingsOf({ ips }: Outcome, mac: Mac): string {
  const gateways = ips.flatMap(({ gateway }) => gateway ?? []);
  const listed = ips.map(({ address, length }) => `${address}/${length}`);
  return `mac=${mac} ip=${listed}${gateways.length > 0 ? ` gateway=${gateways}` : ""}`;
}

function routeTo(link: number, address: Address, mac: Mac, table: number): Request[] {
  return [
    ...(address.family === 6 ? [addAddress(loneAddress(link, routedGateway(6)))] : []),
    setNeighbour({ table: "neighbour", link, address, mac, permanent: true }),
    addRoute({ ...hostRoute(link, address), table }, CREATE_OR_REPLACE),
  ];
}

function configure(link: number, { type, number }: NetworkConfig, { ips, routes }: Outcome, hostMac: Mac): Request[] {
  const routed = type === "routed";
  return [
    ...ips.map(({ address, length }) => addAddress({ link, address, prefix: Prefix.of(address, length) })),
    ...ips.flatMap(({ gateway: address }) =>
      routed && address ? setNeighbour({ table: "neighbour", link, address, mac: hostMac, permanent: true }) : [],
    ),
    // The metric puts a route behind any that the pod has to the same place, its default route above all.
    ...routes.map(({ dst: destination, gw: gateway }) => {
      const onlink = routed && destination.family === 4;
      return addRoute(
        { destination, link, gateway, onlink, metric: number, protocol: ROUTE_PROTOCOL },
        NLM_F_CREATE | NLM_F_APPEND,
      );
    }),
  ];
}
