// How podwire marks what it makes in the kernel. It changes nothing that lacks such a mark.
import { digest } from "./digest.ts";

/** The protocol number on routes and routing rules: `ip route show proto 112`. */
export const ROUTE_PROTOCOL = 112;
export const LINK_PREFIX = "pw";
/** The main nftables table, of the family inet. A feature's own table has this name, a hyphen and one word. */
export const NFTABLES_TABLE = "podwire";
export const TUNNEL_LINK = "pw-vxlan";
export const WIREGUARD_LINK = "pw-wg";
/** The overlay's VXLAN network identifier: "pw" in ASCII. */
export const VNI = 0x7077;

/** The fwmark on pods' packets for a peer's own address, which sends them to NODE_TABLE. */
export const NODE_MARK = 0x1000;
/** The whole fwmark of a packet that the fast path may learn from, between netfilter's last hook and tc's first. */
export const FAST_PATH_MARK = 0x77;
/** The whole conntrack mark of a connection whose last packet was a reset, while the fast path is on. */
export const RESET_MARK = 0x76;
/** The name of the fast path's tc filters. */
export const FAST_PATH_FILTER = "podwire";
export const NODE_TABLE = 112;
/** The priority of the routing rule for NODE_MARK, unless another program has a rule before it. */
export const NODE_RULE_PRIORITY = 30_000;
/** The VNI in a probe's VXLAN header. Whatever lets the overlay through lets a probe through, and no VTEP takes it. */
export const PROBE_VNI = 0x70_7770;
/**
 * The port of a probe between pod addresses. Nothing listens on it. It is not the VXLAN port, which a network may allow
 * from any address.
 */
export const DIRECT_PROBE_PORT = 28_791;
/** The nflog group through which probes reach the agent, ahead of any input chain. */
export const PROBE_GROUP = 28_791;
/** The nflog groups of echoes: the agent's, and that for the replies to `doctor`. */
export const ECHO_GROUP = { agent: 28_792, doctor: 28_793 };
/** The nflog group of the packets that NetworkPolicy has judged. */
export const FLOW_GROUP = 28_794;
/** The link group of a pod's host veth. The agent's rules know a pod by it from its first packet. A multiple of 4. */
export const POD_GROUP = 112;
/** The last link group of pods. Those above POD_GROUP are for pods that a NetworkPolicy may select; see `podGroup`. */
export const GUARDED_POD_GROUP = 115;

/** A pod veth's link group. The policy table drops packets in the directions that it names, until it knows the pod. */
export function podGroup(held: { ingress?: boolean; egress?: boolean }): number {
  return POD_GROUP + (held.ingress ? 1 : 0) + (held.egress ? 2 : 0);
}

const POD_LINK = /^pw[0-9a-v]{12}$/;

/** The host's end of an attachment's veth. The name is also the attachment's key in the address store. */
export function podLinkName(network: string, containerId: string, ifname: string): string {
  return LINK_PREFIX + (digest(`${network}/${containerId}/${ifname}`) >> 4n).toString(32).padStart(12, "0");
}

export const isPodLink = (name: string): boolean => POD_LINK.test(name);

/** The IFB device that shapes a pod's egress. */
export const shaperLinkName = (podLink: string): string => `${podLink}b`;

export const isShaperLink = (name: string): boolean => name.endsWith("b") && isPodLink(name.slice(0, -1));

/** The agent's own devices, such as tunnels and bridges. */
export const isDeviceLink = (name: string): boolean => name.startsWith(`${LINK_PREFIX}-`);
