// From the BGPPeers to the node's sessions, and what each announces. Pure functions.

import { crc32 } from "node:zlib";
import { type Address, type Family, Prefix } from "@podwire/shared/ip";
import { type BgpPeer, type BgpPeerSpec, isPeerOf, parseCommunity } from "../../../api/bgp-peer.ts";
import { MAX_SESSIONS } from "../../../api/bgp-report.ts";
import type { Node } from "../../../api/node.ts";
import { type Pool, poolOf } from "../../../api/pool.ts";
import type { Fault } from "../../../api/warning.ts";
import type { Uplink } from "../../kernel/underlay.ts";
import type { NodeState } from "../index.ts";
import type { Announcement, SessionSettings } from "./speaker/contract.ts";

const MAX_TTL = 255;

/** Where the node stands: its own addresses, and all that the host has. */
export interface Site {
  node: Node;
  uplinks: Uplink[];
  present: Uplink[];
}

/** A session that the node should have. It has `settings`, or a `fault` that rules them out. */
export interface PlannedSession {
  peer: string;
  spec: BgpPeerSpec;
  router?: Address;
  settings?: SessionSettings;
  fault?: Fault;
  /** The router is on none of the host's links, and the session's packets go no further. */
  lacksMultihop?: boolean;
}

/** The oldest BGPPeer comes first, so that a new one never displaces a session. */
export function planSessions(peers: BgpPeer[], site: Site): PlannedSession[] {
  const selecting = peers
    .filter((peer) => isPeerOf(peer, site.node))
    .sort((a, b) => (a.created + a.name < b.created + b.name ? -1 : 1))
    .slice(0, MAX_SESSIONS);
  const sessions: PlannedSession[] = [];
  for (const { name: peer, spec } of selecting) {
    if (!spec) continue;
    const session = { peer, spec, ...planSession(spec, site) };
    const earlier = sessions.find(({ router, settings }) => settings && router && session.router?.equals(router));
    const fault = earlier && {
      problem: `BGPPeer ${earlier.peer} has the same router, which takes one session from a node`,
      remedy: "merge the two, or keep their nodeSelectors apart",
    };
    sessions.push(fault ? { peer, spec, router: session.router, fault } : session);
  }
  return sessions;
}

/** Of equal subnets, so that a floating address is never a next hop. The kernel lists IPv6 addresses newest first. */
function oldestFirst(present: Uplink[]): Uplink[] {
  const { 4: ipv4 = [], 6: ipv6 = [] } = Object.groupBy(present, ({ address }) => address.family);
  return [...ipv4, ...ipv6.reverse().sort((a, b) => a.prefix.length - b.prefix.length)];
}

function planSession(spec: BgpPeerSpec, { node, uplinks, present }: Site): Omit<PlannedSession, "peer" | "spec"> {
  const router = spec.address === "gateway" ? uplinks.find(({ gateway }) => gateway)?.gateway : spec.address;
  if (!router) {
    const problem = "the link with this node's address has no default route with a single gateway";
    return { fault: { problem, remedy: "give the router's address in spec.address" } };
  }
  if (present.some(({ address }) => address.equals(router))) {
    const remedy = "give the router's address, or leave this node out with spec.nodeSelector";
    return { router, fault: { problem: "that address is this node's own", remedy } };
  }
  const candidates = [...uplinks, ...oldestFirst(present)].filter(({ address }) => !address.isLoopback);
  const ofFamily = (family: Family, among: Uplink[]): Uplink[] =>
    among.filter(({ address }) => address.family === family);
  const facing = candidates.find(({ prefix, gateway }) => prefix.contains(router) || gateway?.equals(router));
  const [source] = facing ? [facing] : ofFamily(router.family, uplinks);
  if (!source) {
    const problem = `this node has no IPv${router.family} address`;
    return { router, fault: { problem, remedy: "give the router's address in the other family" } };
  }
  const other = router.family === 4 ? 6 : 4;
  const [beside] = ofFamily(other, candidates).filter(({ link }) => link === source.link);
  const nextHops = { [router.family]: String(source.address), ...(beside && { [other]: String(beside.address) }) };
  const { port, asn, localAsn, holdTimeSeconds, restartTimeSeconds, connectRetrySeconds } = spec;
  const ttl = spec.multihop || asn === localAsn ? MAX_TTL : 1;
  const settings = {
    ...{ port, asn, localAsn, holdTimeSeconds, restartTimeSeconds, connectRetrySeconds, ttl, nextHops },
    source: String(source.address),
    link: router.family === 6 && router.isLinkLocal ? source.link : undefined,
    // Any number but zero will do where there is no IPv4 address (RFC 6286).
    routerId: Number(ofFamily(4, uplinks)[0]?.address.toBigInt() ?? (crc32(node.name) || 1)),
  };
  return { router, settings, lacksMultihop: !facing && ttl === 1 };
}

/** Those of the `held` ranges that the kernel routes: to a pod, or else into a blackhole. */
export function deliverable({ datapath }: NodeState, held: Prefix[]): Prefix[] {
  const routed = new Set(datapath.ranges.map(({ cidr }) => String(cidr)));
  return held.filter((cidr) => routed.has(String(cidr)));
}

/** A link keeps its last gateway while it has none, so that a lease or a reload that drops the route ends no session. */
export function withLastGateways(uplinks: Uplink[], before: Uplink[]): Uplink[] {
  const lastOf = ({ address }: Uplink) => before.find((last) => last.address.equals(address))?.gateway;
  return uplinks.map((uplink) => ({ ...uplink, gateway: uplink.gateway ?? lastOf(uplink) }));
}

/** `balanced` are the load-balancer addresses that the node serves, or undefined while those are unknown. */
export function announcementOf(
  spec: BgpPeerSpec,
  { ranges, pools, balanced }: { ranges: Prefix[]; pools: Pool[]; balanced: Address[] | undefined },
): Announcement {
  const ofPods = ranges.filter((cidr) => !spec.pools || spec.pools.includes(poolOf(pools, cidr)?.name ?? ""));
  const ofServices = balanced?.filter((address) => spec.loadBalancers.some((range) => range.contains(address))) ?? [];
  return {
    prefixes: [...new Set([...ofPods, ...ofServices.map((address) => Prefix.of(address))].map(String))].sort(),
    communities: spec.communities.map((text) => parseCommunity(text) ?? []),
    isComplete: spec.loadBalancers.length === 0 || balanced !== undefined,
  };
}

/**
 * The families in which pods may try the routers in place of a tunnel. It follows the BGPPeers and not the sessions'
 * states, so that a flap rewrites no block: probes find out whether the routers deliver.
 */
export function routedFamilies(sessions: PlannedSession[], uplinks: Uplink[]): Family[] {
  const announcesAll = (family: Family): boolean =>
    sessions.some(({ spec, settings }) => !spec.pools && settings?.nextHops[family]);
  return uplinks.flatMap(({ address: { family }, gateway }) => (gateway && announcesAll(family) ? family : []));
}
