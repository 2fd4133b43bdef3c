import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { routesToPod } from "@podwire/shared/contracts/pod-routes";
import { type Address, Mac, Prefix } from "@podwire/shared/ip";
import { addAddress, loneAddress } from "@podwire/shared/netlink/address";
import { NLM_F_APPEND, NLM_F_CREATE, type Request } from "@podwire/shared/netlink/message";
import { setNeighbour } from "@podwire/shared/netlink/neighbour";
import { addRoute, everywhere, type Route } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import { applySysctls, NET_SYSCTLS } from "@podwire/shared/system/sysctl";
import { AddressInUse } from "../addresses/allocate.ts";
import type { Pick } from "../addresses/pick.ts";
import type { Outcome } from "../protocol/result.ts";
import type { PodNamespace } from "./pod-namespace.ts";
import { settleAddresses } from "./settle.ts";
import { configurePodEnd, hostEndSysctls } from "./sysctls.ts";
import { createVeth } from "./veth.ts";

export interface Veth {
  hostName: string;
  podName: string;
  alias: string;
  mtu: number;
  /** The host end's link group. */
  group?: number;
  routesLocalnet: boolean;
  picks: Pick[];
  /** The node's own addresses. */
  sources: Address[];
}

interface End {
  index: number;
  mac: Mac;
}

/** A route to one address on a link. */
export function hostRoute(link: number, address: Address): Route {
  return { destination: Prefix.of(address), link, protocol: ROUTE_PROTOCOL };
}

/** Joins a pod to the host with a routed veth. Deleting the veth undoes all of it. */
export function attach(host: Netlink, pod: PodNamespace, veth: Veth): { outcome: Outcome; hostIndex: number } {
  const { hostName, podName, mtu, group, routesLocalnet, picks } = veth;
  const [hostMac, podMac] = [macOf(0x59, picks), macOf(0x58, picks)];
  const addresses = picks.map(({ address }) => address);
  const families = addresses.map(({ family }) => family);

  const pair = {
    host: { name: hostName, mac: hostMac, group, alias: veth.alias },
    pod: { name: podName, mac: podMac },
    mtu,
  };
  const { hostIndex, podIndex } = createVeth(host, pod, pair, () => {
    applySysctls(NET_SYSCTLS, hostEndSysctls(NET_SYSCTLS, { name: hostName, families, routesLocalnet }));
    configurePodEnd(pod.fd, podName, families);
  });
  const hostEnd = { index: hostIndex, mac: hostMac };
  const podEnd = { index: podIndex, mac: podMac };

  for (const pick of picks) wireHost(host, hostEnd, podEnd, pick, veth.sources);
  const routes = picks.map((pick) => wirePod(pod.netlink, hostEnd, podEnd, pick));
  settleAddresses(pod.netlink, addresses);
  const interfaces = [
    { name: hostName, mac: hostMac, mtu },
    { name: podName, mac: podMac, mtu, sandbox: pod.path },
  ];
  const ips = picks.map(({ address, range }) => {
    return { address, length: Prefix.of(address).length, gateway: range.gateway, link: 1 };
  });
  return { outcome: { interfaces, ips, routes }, hostIndex };
}

function wireHost(host: Netlink, hostEnd: End, podEnd: End, { address, range }: Pick, sources: Address[]): void {
  routeToPod(host, hostEnd.index, address, sources);
  const requests = [addAddress(loneAddress(hostEnd.index, range.gateway))];
  if (address.family === 6) {
    // Seed the neighbour entry: the host cannot solicit the pod until its own link-local address has passed DAD.
    requests.push(
      setNeighbour({ table: "neighbour", link: hostEnd.index, address, mac: podEnd.mac, permanent: false }),
    );
  }
  host.run(...requests);
}

/** Adds the host's routes to a pod with NLM_F_EXCL, so the kernel refuses a duplicate even if its record is lost. */
function routeToPod(host: Netlink, link: number, address: Address, sources: Address[]): void {
  for (const route of routesToPod(address, sources)) {
    const add = (source?: Address): Error | undefined => {
      const request = addRoute({ ...route, link, source });
      return host.attempt([request]).get(request);
    };
    let failure = add(route.source);
    // Retry with no source: the node has lost that address since the agent wrote the leases.
    if (route.source && hasCode(failure, "EINVAL")) failure = add();
    if (hasCode(failure, "EEXIST")) throw new AddressInUse(address.toString());
    if (failure) throw failure;
  }
}

function wirePod(pod: Netlink, hostEnd: End, podEnd: End, { address, range }: Pick): Outcome["routes"][number] {
  const { gateway, subnet } = range;
  const link = podEnd.index;
  const append = NLM_F_CREATE | NLM_F_APPEND;
  const via = (destination: Prefix): Route => ({ destination, link, gateway, protocol: ROUTE_PROTOCOL });
  const defaultRoute = addRoute(via(everywhere(address.family)));
  const requests = [
    addAddress(loneAddress(link, address)),
    addRoute(hostRoute(link, gateway), append),
    setNeighbour({ table: "neighbour", link, address: gateway, mac: hostEnd.mac, permanent: true }),
    defaultRoute,
  ];
  if (runUnlessExists(pod, requests, defaultRoute)) return { dst: everywhere(address.family), gw: gateway };
  // Another interface of the pod has the default route, so this one serves its own subnet.
  pod.run(addRoute(via(subnet), append));
  return { dst: subnet, gw: gateway };
}

/** Runs the requests. Returns false if `exclusive` fails with EEXIST, and throws any other failure. */
function runUnlessExists(netlink: Netlink, requests: Request[], exclusive: Request): boolean {
  const failures = netlink.attempt(requests);
  for (const [request, failure] of failures) if (request !== exclusive || !hasCode(failure, "EEXIST")) throw failure;
  return failures.size === 0;
}

/** A MAC of 0a, `second` and the IPv4 address, or the IPv6 one's last four bytes. udev leaves a set MAC alone. */
function macOf(second: number, picks: Pick[]): Mac {
  const pick = picks.find(({ address }) => address.family === 4) ?? picks[0];
  return Mac.fromBytes(Uint8Array.of(0x0a, second, ...(pick?.address.toBytes().slice(-4) ?? [])));
}
