// The veth pair of any attachment, to the default network or to a Network.

import type { Mac } from "@podwire/shared/ip";
import { addVeth, getLink, setLink } from "@podwire/shared/netlink/link";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { PodNamespace } from "./pod-namespace.ts";

interface VethPair {
  host: { name: string; mac: Mac; group?: number; alias: string };
  pod: { name: string; mac: Mac };
  mtu: number;
}

/** Creates the pair with its far end already in the pod, runs `prepare` while both are down, and gives their indexes. */
export function createVeth(
  host: Netlink,
  pod: PodNamespace,
  pair: VethPair,
  prepare: () => void,
): { hostIndex: number; podIndex: number } {
  const { name, mac, group, alias } = pair.host;
  const { mtu } = pair;
  host.run(addVeth(name, { mtu, group, mac }, { ...pair.pod, mtu, namespaceFd: pod.fd }), setLink(name, { alias }));
  prepare();
  host.run(setLink(name, { up: true }));
  pod.netlink.run(setLink(pair.pod.name, { up: true }));
  // Reading a link also makes the kernel act on its carrier now, and not up to a second later.
  return { hostIndex: getLink(host, name).index, podIndex: getLink(pod.netlink, pair.pod.name).index };
}
