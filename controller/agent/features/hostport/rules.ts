import type { Address, Family } from "@podwire/shared/ip";
import {
  addressSets,
  bothFamilies,
  distinctTexts,
  PODS_GROUP,
  setPerFamily,
  type TablePart,
} from "../../kernel/nftables/parts.ts";
import type { NodeState } from "../index.ts";
import { type HostPort, hostPortsOf, PROTOCOLS } from "./ports.ts";

const LOOPBACK = "127.0.0.0/8";
const DNAT = "meta l4proto { tcp, udp, sctp } dnat";

/** The hostPort chains. They are fixed, so that opening a port adds set elements and no rule. */
const CHAINS: TablePart["chains"] = {
  "nat-prerouting": [`ip daddr ${LOOPBACK} return`, "fib daddr type local goto host-ports"],
  "nat-output": ["fib daddr type local goto host-ports"],
  "host-ports": [
    // The kernel cannot route a packet from ::1 off the host. A refusal lets the client try IPv4 at once.
    "ip6 daddr ::1 return",
    ...bothFamilies((ip, v) => `${ip} daddr @services${v} return`),
    ...bothFamilies((ip, v) => `${DNAT} ${ip} to ${ip} daddr . meta l4proto . th dport map @address-ports${v}`),
    // The host's own daemons listen on the other loopback addresses, as systemd-resolved does on 127.0.0.53.
    `ip daddr ${LOOPBACK} ip daddr != 127.0.0.1 return`,
    ...bothFamilies((ip, v) => `meta nfproto ipv${v} ${DNAT} ${ip} to meta l4proto . th dport map @ports${v}`),
  ],
  // Masquerade hairpin and loopback traffic: a pod can answer neither its own address nor the node's loopback.
  "nat-postrouting": [
    ...bothFamilies((ip, v) => `${ip} saddr . ${ip} daddr @hairpins${v} masquerade`),
    `oifgroup ${PODS_GROUP} ip saddr ${LOOPBACK} masquerade`,
  ],
};

export function hostPortRules(state: NodeState): TablePart {
  const all = hostPortsOf(state.attachments);
  const portsOf = (v: Family): HostPort[] => all.filter(({ family }) => family === v);
  const mapping = (port: HostPort): string =>
    `${PROTOCOLS[port.protocol]} . ${port.hostPort} : ${port.pod} . ${port.containerPort}`;
  const services = all.length > 0 ? serviceAddresses(state) : [];
  const sets = {
    ...addressSets("services", (v) => distinctTexts(services, v)),
    ...setPerFamily("ports", (v, type) => ({
      declaration: `type inet_proto . inet_service : ${type} . inet_service`,
      elements: portsOf(v).flatMap((port) => (port.hostIP ? [] : mapping(port))),
    })),
    ...setPerFamily("address-ports", (v, type) => ({
      declaration: `type ${type} . inet_proto . inet_service : ${type} . inet_service`,
      elements: portsOf(v).flatMap((port) => (port.hostIP ? `${port.hostIP} . ${mapping(port)}` : [])),
    })),
    ...setPerFamily("hairpins", (v, type) => ({
      declaration: `type ${type} . ${type}`,
      elements: [...new Set(portsOf(v).map(({ pod }) => `${pod} . ${pod}`))],
    })),
  };
  return { sets, chains: CHAINS };
}

/**
 * The Service addresses to exempt from hostPort DNAT. In IPVS mode they are local addresses that no rule translates.
 * The node's own stay open to hostPorts.
 */
function serviceAddresses({ datapath, underlay: { ipvs = [] } }: NodeState): Address[] {
  return ipvs.filter((service) => !datapath.localNode.uplinks.some(({ address }) => address.equals(service)));
}
