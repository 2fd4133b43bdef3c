// podwire's own nftables table. Its rules are few and fixed; all that varies with the cluster is in sets.
import { GUARDED_POD_GROUP, POD_GROUP, TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { type Address, AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { FAMILIES } from "../../../api/pool.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import type { Underlay } from "../../kernel/underlay.ts";
import type { Datapath } from "../../transport/datapath.ts";
import { PeerAddresses, type Tally } from "../../transport/peer-addresses.ts";
import { DIRECT_PROBE_PORT, PROBE_GROUP, PROBE_VNI } from "../../transport/probe/message.ts";
import { NODE_MARK, VNI } from "../../transport/vxlan.ts";
import { tunnelGuard } from "../../transport/vxlan-guard.ts";
import { type HostPort, PROTOCOLS } from "../hostport/ports.ts";
import { type Masquerade, masqueradeOf } from "../nat/masquerade.ts";

export const FIREWALL_TABLE = "podwire";

// Every packet meets the next two. The kernel runs a mask, and an aligned load of 2 or 4 bytes, without a function call.
const PODS = `& ${~(POD_GROUP ^ GUARDED_POD_GROUP) >>> 0} == ${POD_GROUP}`;
const outerPacket = (port: number): string => `th dport ${port} meta l4proto udp @th,96,32 & 0xffffff00 == ${VNI << 8}`;
const PROBE = `@th,96,32 == ${PROBE_VNI << 8} meta l4proto udp`;
const LOOPBACK = "127.0.0.0/8";
const STEER = `meta mark set meta mark | ${NODE_MARK}`;

type Settings = Pick<AgentSettings, "noMasquerade" | "vxlanPort">;
type Chain = Table["chains"][string];
type Host = Pick<Underlay, "exits" | "localPorts" | "ipvs">;

/** Passing the same `peers` each time spares the work for those that have not changed. */
export function firewallTable(
  datapath: Datapath,
  host: Host,
  ports: HostPort[],
  settings: Settings,
  peers = new PeerAddresses(),
): Table {
  peers.update(datapath.peers);
  const masquerade = masqueradeOf(datapath, settings.noMasquerade);
  const services = ports.length > 0 ? serviceAddresses(datapath.localNode, host) : [];
  const sets = Object.assign(
    {},
    ...FAMILIES.map((family) =>
      setsOf(family, { masquerade, peers, ports, services, pooled: datapath.localNode.pooled }),
    ),
  );
  const chains = { ...filterChains(datapath, host, settings), ...hostPortChains(), ...sourceNatChains(datapath, host) };
  return { name: FIREWALL_TABLE, sets, chains };
}

/** A rule for each family. `ip` is the protocol's name, and `v` ends the names of its sets. */
const both = (rule: (ip: string, v: Family) => string): string[] => [rule("ip", 4), rule("ip6", 6)];
const IP = { 4: "ip", 6: "ip6" };

const leaving = (ip: string, v: Family): string =>
  `${ip} saddr @masqueraded${v} ${ip} daddr != @internal${v} ${ip} daddr != @nodes${v}`;

/** A base chain costs every packet a little, so each has only the rules that the node needs, and goes with the last. */
function filterChains({ own, peers }: Datapath, host: Host, { vxlanPort }: Settings): Table["chains"] {
  const guard = own.tunnels && tunnelGuard(outerPacket(vxlanPort));
  const steers = own.rules?.some(({ mark }) => mark === NODE_MARK) ?? false;
  const probes = peers.some(({ adjacencies }) => adjacencies.some(({ probe }) => probe));
  const chain = (hook: string | undefined, ...rules: (string | string[] | false | undefined)[]): Chain => {
    return { hook: hook && `type ${hook}`, rules: rules.flatMap((rule) => rule || []) };
  };
  const chains: Table["chains"] = {
    arriving: chain(
      "filter hook prerouting priority raw",
      `iifgroup ${PODS} jump from-pod`,
      guard?.prerouting,
      guard && `iifname "${TUNNEL_LINK}" goto decapsulated`,
      probes && `${PROBE} goto probe`,
    ),
    "from-pod": chain(
      undefined,
      `fib saddr . iif oif missing counter drop comment "a pod sends only from its own address"`,
      `ip daddr ${LOOPBACK} counter drop comment "route_localnet is for replies only"`,
    ),
    probe: chain(
      undefined,
      probes && [
        `iifgroup ${PODS} counter drop comment "probes come only from agents"`,
        ...[DIRECT_PROBE_PORT, vxlanPort].map((port) => `udp dport ${port} counter log group ${PROBE_GROUP} drop`),
      ],
    ),
    ...guard?.chains,
    // With the mark, a firewall's reverse-path check finds the tunnel as the way back to a peer's own address.
    decapsulated: chain(undefined, guard && both((ip, v) => `${ip} saddr @nodes${v} ${STEER}`)),
    // After kube-proxy's DNAT, since a Service may lead to a node.
    steering: chain(
      "filter hook prerouting priority dstnat + 10",
      guard?.translated,
      steers && `iifgroup ${PODS} goto steer-pod`,
    ),
    "steer-pod": chain(undefined, steers && both((ip, v) => `${ip} daddr @nodes${v} goto to-node`)),
    // The caller of a hostPort or a NodePort came by the uplink, and the answer goes back that way.
    "to-node": chain(undefined, steers && ["ct direction reply ct status dnat return", STEER]),
    forwarding: chain("filter hook forward priority filter", "ct state invalid jump invalid"),
    invalid: chain(
      undefined,
      both((ip, v) => `${leaving(ip, v)} counter drop comment "NAT skips invalid packets"`),
    ),
    sent: chain("filter hook output priority raw", guard?.output, probes && `${PROBE} notrack`),
    // IPVS translates a pod's packet after steering, and sends it on as if it were the host's own.
    "steer-ipvs": chain(
      "route hook output priority mangle",
      steers && host.ipvs && both((ip, v) => `${ip} saddr @pooled${v} ${ip} daddr @nodes${v} ${STEER}`),
    ),
    // An invalid packet of a masqueraded connection is not translated, and so reaches the host, which knows no socket.
    resets: chain(
      "filter hook output priority filter",
      `ct state invalid tcp sport ${host.localPorts.join("-")} @th,104,8 & 0x4 != 0 counter drop comment "the host must not reset a pod's connection"`,
    ),
    leaving: chain(
      "filter hook postrouting priority srcnat + 10",
      // The outer packet inherits the mark, and must not follow it.
      guard && `meta mark & ${NODE_MARK} != 0 oifname "${TUNNEL_LINK}" meta mark set meta mark ^ ${NODE_MARK}`,
      guard?.postrouting,
    ),
  };
  return Object.fromEntries(Object.entries(chains).filter(([, { rules }]) => rules.length > 0));
}

/** The first NAT chain to translate a connection has it, so these come just after kube-proxy's: a Service wins. */
function hostPortChains(): Table["chains"] {
  const mapped = "meta l4proto { tcp, udp, sctp } dnat";
  return {
    "nat-arriving": {
      hook: "type nat hook prerouting priority dstnat + 1",
      rules: [`ip daddr ${LOOPBACK} return`, "fib daddr type local goto host-ports"],
    },
    "nat-sent": { hook: "type nat hook output priority -99", rules: ["fib daddr type local goto host-ports"] },
    "host-ports": {
      rules: [
        // The kernel cannot route a packet from ::1 off the host. A refusal lets the client try IPv4 at once.
        "ip6 daddr ::1 return",
        ...both((ip, v) => `${ip} daddr @services${v} return`),
        ...both((ip, v) => `${mapped} ${ip} to ${ip} daddr . meta l4proto . th dport map @address-ports${v}`),
        // The host's own daemons listen on the others, as systemd-resolved does on 127.0.0.53.
        `ip daddr ${LOOPBACK} ip daddr != 127.0.0.1 return`,
        ...both((ip, v) => `meta nfproto ipv${v} ${mapped} ${ip} to meta l4proto . th dport map @ports${v}`),
      ],
    },
  };
}

function sourceNatChains({ localNode }: Datapath, { exits, localPorts }: Host): Table["chains"] {
  // From the host's own ports, since a stateless filter admits replies to those alone.
  const ports = `:${localPorts.join("-")} fully-random`;
  const hasPorts = "meta l4proto { tcp, udp }";
  const asRouted = exits.flatMap(({ link, source, subnets }) => {
    const ip = IP[source.family];
    const match = [`meta oif ${link}`, ...subnets.map((subnet) => `${ip} daddr != ${subnet}`)].join(" ");
    const host = source.family === 6 ? `[${source}]` : source;
    return [`${match} ${hasPorts} snat ${ip} to ${host}${ports}`, `${match} snat ${ip} to ${source} fully-random`];
  });
  // The host picks a source for a Service's address, by whatever link leads there, and the pod's node must know it.
  const toPods = localNode.uplinks.flatMap(({ address }) => {
    const [ip, pooled] = [IP[address.family], `@pooled${address.family}`];
    const match = `ct status dnat ${ip} daddr ${pooled} ${ip} saddr != ${pooled} fib saddr type local`;
    // A node behind NAT is known to the tunnel alone, whose own address masquerade takes.
    return localNode.behindNat ? `${match} masquerade` : `${match} ${ip} saddr != ${address} snat ${ip} to ${address}`;
  });
  return {
    "nat-leaving": {
      hook: "type nat hook postrouting priority srcnat",
      rules: [
        ...both((ip, v) => `${leaving(ip, v)} goto masquerading`),
        ...both((ip, v) => `${ip} saddr . ${ip} daddr @hairpins${v} masquerade`),
        `oifgroup ${PODS} ip saddr ${LOOPBACK} masquerade`,
      ],
    },
    masquerading: { rules: [...asRouted, `${hasPorts} masquerade to ${ports}`, "masquerade fully-random"] },
    "nat-leaving-last": {
      hook: "type nat hook postrouting priority srcnat + 1",
      rules: [`oifgroup ${PODS} return`, ...toPods],
    },
  };
}

/** In IPVS mode they are local addresses that no rule translates. The node's own stay open to hostPorts. */
function serviceAddresses({ uplinks }: Datapath["localNode"], { ipvs = [] }: Host): Address[] {
  return ipvs.filter((service) => !uplinks.some(({ address }) => address.equals(service)));
}

interface Contents {
  masquerade: Masquerade;
  pooled: Prefix[];
  peers: PeerAddresses;
  ports: HostPort[];
  services: Address[];
}

function setsOf(v: Family, { masquerade, pooled, peers, ports: all, services }: Contents): Table["sets"] {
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
    [`pooled${v}`]: intervals(pooled),
    [`nodes${v}`]: ofPeers(peers.hosts),
    [`vteps${v}`]: ofPeers(peers.vteps),
    [`services${v}`]: {
      declaration: `type ${type}`,
      elements: [...new Set(services.filter(({ family }) => family === v).map(String))],
    },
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
