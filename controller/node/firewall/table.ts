// podwire's own nftables table. Its rules are few and fixed; all that varies with the cluster is in sets.
import { GUARDED_POD_GROUP, POD_GROUP } from "@podwire/shared/contracts/marks";
import { AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { FAMILIES } from "../../resources/pool.ts";
import type { AgentSettings } from "../../settings/settings.ts";
import type { Datapath } from "../datapath/desired.ts";
import { NODE_MARK, VNI } from "../datapath/tunnel.ts";
import type { Table } from "../nftables/table.ts";
import type { HostPort } from "./host-ports.ts";
import { type Masquerade, masqueradeOf } from "./masquerade.ts";
import { PeerAddresses, type Tally } from "./peer-addresses.ts";

export const FIREWALL_TABLE = "podwire";

// Every packet meets the next two. The kernel runs a mask, and an aligned load of 2 or 4 bytes, without a function call.
const PODS = `& ${~(POD_GROUP ^ GUARDED_POD_GROUP) >>> 0} == ${POD_GROUP}`;
const outerPacket = (port: number): string => `th dport ${port} meta l4proto udp @th,96,32 & 0xffffff00 == ${VNI << 8}`;
const LOOPBACK = "127.0.0.0/8";

type Settings = Pick<AgentSettings, "noMasquerade" | "vxlanPort">;

/** Passing the same `peers` each time spares the work for those that have not changed. */
export function firewallTable(
  datapath: Datapath,
  ports: HostPort[],
  settings: Settings,
  peers = new PeerAddresses(),
): Table {
  peers.update(datapath.peers);
  const masquerade = masqueradeOf(datapath, settings.noMasquerade);
  const sets = Object.assign({}, ...FAMILIES.map((family) => setsOf(family, masquerade, peers, ports)));
  const tunnel = datapath.own.tunnels ? outerPacket(settings.vxlanPort) : undefined;
  return { name: FIREWALL_TABLE, sets, chains: { ...podChains(tunnel), ...(tunnel && tunnelChains(tunnel)) } };
}

/** A rule for each family. `ip` is the protocol's name, and `v` ends the names of its sets. */
const both = (rule: (ip: string, v: Family) => string): string[] => [rule("ip", 4), rule("ip6", 6)];

const leaving = (ip: string, v: Family): string =>
  `${ip} saddr @masqueraded${v} ${ip} daddr != @internal${v} ${ip} daddr != @nodes${v}`;

/** `tunnel` matches the tunnel's outer packets. */
function podChains(tunnel: string | undefined): Table["chains"] {
  const ifTunnel = (...rules: string[]): string[] => (tunnel ? rules : []);
  return {
    arriving: {
      hook: "type filter hook prerouting priority raw",
      rules: [`iifgroup ${PODS} jump from-pod`, ...ifTunnel(`${tunnel} goto from-tunnel`)],
    },
    "from-pod": {
      rules: [
        `fib saddr . iif oif missing counter drop comment "a pod sends only from its own address"`,
        `ip daddr ${LOOPBACK} counter drop comment "route_localnet is for replies only"`,
      ],
    },
    forwarding: {
      hook: "type filter hook forward priority filter",
      rules: [
        "ct state invalid jump invalid",
        ...ifTunnel(
          // The outer packet inherits the mark, and must not follow it.
          `meta mark & ${NODE_MARK} != 0 iifgroup ${PODS} meta mark set meta mark ^ ${NODE_MARK}`,
        ),
      ],
    },
    invalid: { rules: both((ip, v) => `${leaving(ip, v)} counter drop comment "NAT skips invalid packets"`) },
    "nat-arriving": {
      hook: "type nat hook prerouting priority dstnat",
      rules: [`ip daddr ${LOOPBACK} return`, "fib daddr type local goto host-ports"],
    },
    "nat-sent": { hook: "type nat hook output priority -100", rules: ["fib daddr type local goto host-ports"] },
    "host-ports": {
      rules: [
        // The kernel cannot route a packet from ::1 off the host. A refusal lets the client try IPv4 at once.
        "ip6 daddr ::1 return",
        ...both(
          (ip, v) =>
            `meta l4proto { tcp, udp, sctp } dnat ${ip} to ${ip} daddr . meta l4proto . th dport map @address-ports${v}`,
        ),
        ...both(
          (ip, v) =>
            `meta nfproto ipv${v} meta l4proto { tcp, udp, sctp } dnat ${ip} to meta l4proto . th dport map @ports${v}`,
        ),
      ],
    },
    "nat-leaving": {
      hook: "type nat hook postrouting priority srcnat",
      rules: [
        ...both((ip, v) => `${leaving(ip, v)} masquerade fully-random`),
        ...both((ip, v) => `${ip} saddr . ${ip} daddr @hairpins${v} masquerade`),
        `oifgroup ${PODS} ip saddr ${LOOPBACK} masquerade`,
      ],
    },
  };
}

function tunnelChains(tunnel: string): Table["chains"] {
  return {
    "from-tunnel": {
      rules: [
        ...both((ip, v) => `${ip} saddr @senders${v} notrack accept`),
        `fib daddr type local counter drop comment "tunnel packets come only from peers"`,
      ],
    },
    // Untracked packets are never translated, whatever mark kube-proxy left on the inner one.
    sent: { hook: "type filter hook output priority raw", rules: [`${tunnel} notrack`] },
    // After kube-proxy's DNAT, since a Service may lead to a node.
    steering: {
      hook: "type filter hook prerouting priority dstnat + 10",
      rules: [
        `${tunnel} ct state != untracked counter drop comment "no pod or Service may speak to a tunnel"`,
        `iifgroup ${PODS} goto steer-pod`,
      ],
    },
    "steer-pod": { rules: both((ip, v) => `${ip} daddr @nodes${v} goto to-node`) },
    "to-node": {
      rules: [
        // The caller of a hostPort or a NodePort came by the uplink, and the answer goes back that way.
        "ct direction reply ct status dnat return",
        `meta mark set meta mark | ${NODE_MARK}`,
      ],
    },
  };
}

function setsOf(v: Family, masquerade: Masquerade, peers: PeerAddresses, all: HostPort[]): Table["sets"] {
  const type = `ipv${v}_addr`;
  const intervals = (prefixes: Prefix[]): Table["sets"][string] => ({
    declaration: `type ${type}; flags interval`,
    elements: AddressSet.of(prefixes).only(v).prefixes().map(String),
  });
  const ofPeers = (addresses: Tally): Table["sets"][string] => ({
    declaration: `type ${type}`,
    elements: addresses.texts(v),
  });
  const ports = all.filter(({ family }) => family === v);
  const mapping = (port: HostPort): string =>
    `${PROTOCOLS[port.protocol]} . ${port.hostPort} : ${port.pod} . ${port.containerPort}`;
  return {
    [`masqueraded${v}`]: intervals(masquerade.masqueraded),
    [`internal${v}`]: intervals(masquerade.internal),
    [`nodes${v}`]: ofPeers(peers.hosts),
    [`senders${v}`]: ofPeers(peers.senders),
    [`ports${v}`]: {
      declaration: `type inet_proto . inet_service : ${type} . inet_service`,
      elements: ports.filter(({ hostIP }) => !hostIP).map(mapping),
    },
    [`address-ports${v}`]: {
      declaration: `type ${type} . inet_proto . inet_service : ${type} . inet_service`,
      elements: ports.filter(({ hostIP }) => hostIP).map((port) => `${port.hostIP} . ${mapping(port)}`),
    },
    [`hairpins${v}`]: {
      declaration: `type ${type} . ${type}`,
      elements: [...new Set(ports.map(({ pod }) => `${pod} . ${pod}`))],
    },
  };
}

const PROTOCOLS = { tcp: 6, udp: 17, sctp: 132 };
