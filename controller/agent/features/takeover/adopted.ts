// What a pod from flannel needs for as long as it runs. Its namespace is never entered, so it goes on taking its whole
// subnet to be on its link: it asks for its neighbours' MACs, and sends to those that it learnt on the bridge.

import { NFTABLES_TABLE, shaperLinkName } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import type { Link } from "@podwire/shared/netlink/link";
import type { Phase } from "../../../api/takeover.ts";
import type { Attachment } from "../../ipam/attachment.ts";
import type { DesiredState } from "../../kernel/desired-state.ts";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import { BRIDGE } from "./survey.ts";

export const ADOPTED_TABLE = `netdev ${NFTABLES_TABLE}-adopted`;

export const isAdopted = ({ details }: Attachment): boolean => details.formerLink !== undefined;

export interface AdoptedVeth extends Pick<Link, "name" | "mac"> {
  /** The index of the IFB device that limits the pod's egress. */
  shaper?: number;
}

/** The veths of the adopted pods among `attachments`, as far as they still exist. */
export function adoptedVeths(links: Link[], attachments: Attachment[]): (Link & AdoptedVeth)[] {
  const byName = new Map(links.map((link) => [link.name, link]));
  return attachments.filter(isAdopted).flatMap(({ key }) => {
    const link = byName.get(key);
    return link ? { ...link, shaper: byName.get(shaperLinkName(key))?.index } : [];
  });
}

/**
 * Takes any unicast frame from these veths for the host's own; on the bridge, that goes by the frame's MAC. It also
 * redirects to a shaper in place of tc, whose redirect comes first and makes a frame skip this hook.
 */
export function adoptedTable(veths: AdoptedVeth[]): Table | undefined {
  if (veths.length === 0) return undefined;
  const chains = veths.map(({ name, mac, shaper }) => {
    const rules = [
      `meta pkttype other ether daddr set ${mac} meta pkttype set host`,
      ...(shaper ? [`fwd to ${shaper}`] : []),
    ];
    return [name, { hook: `type filter hook ingress device "${name}" priority filter`, rules }];
  });
  return { name: ADOPTED_TABLE, sets: {}, chains: Object.fromEntries(chains) };
}

type Proxy = NonNullable<DesiredState["proxies"]>[number];

/** Has a link answer for these pods at once. By default the kernel waits for up to 0.8 s. */
export function proxyOn(name: string, pods: Address[]): Proxy {
  const sysctls = {
    [`ipv4/conf/${name}/proxy_arp`]: "1",
    [`ipv4/neigh/${name}/proxy_delay`]: "0",
    [`ipv6/conf/${name}/proxy_ndp`]: "1",
    [`ipv6/neigh/${name}/proxy_delay`]: "0",
  };
  return { name, sysctls, ndp: pods.filter(({ family }) => family === 6) };
}

export const noProxyOn = (name: string): Proxy => ({
  name,
  sysctls: { [`ipv4/conf/${name}/proxy_arp`]: "0", [`ipv6/conf/${name}/proxy_ndp`]: "0" },
  ndp: [],
});

export const addressesOf = (attachments: Attachment[]): Address[] => attachments.flatMap(({ addresses }) => addresses);

/** Each adopted pod's veth answers for the node's other pods. After a hand-back, the bridge does for the routed ones. */
export function proxiesOf(attachments: Attachment[], phase?: Phase): Proxy[] {
  if (phase === "HandedBack") return [proxyOn(BRIDGE, addressesOf(attachments))];
  return attachments
    .filter(isAdopted)
    .map((pod) => proxyOn(pod.key, addressesOf(attachments.filter((other) => other !== pod))));
}
