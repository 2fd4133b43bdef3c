import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { type Address, AddressSet, type Family, type Prefix } from "@podwire/shared/ip";
import { type Block, gatewaysOf } from "../../api/block.ts";
import type { Encryption } from "../../api/encryption.ts";
import type { Flannel } from "../../api/flannel.ts";
import { selects } from "../../api/membership.ts";
import type { Node } from "../../api/node.ts";
import type { Mode } from "../../api/peer.ts";
import { FAMILIES, type Pool, whyClosed } from "../../api/pool.ts";
import { isMigrating, type Phase, type Takeover } from "../../api/takeover.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";
import type { WireguardLink } from "../kernel/desired-state.ts";
import { type HostRules, hostRulesOf } from "../kernel/host-rules.ts";
import type { Underlay, Uplink } from "../kernel/underlay.ts";
import { TRANSPORTS } from "./index.ts";

/** IPv6's minimum MTU. The kernel disables IPv6 on a link with a smaller one. */
const MIN_IPV6_MTU = 1280;

/** The node's part in encryption. */
export interface LocalEncryption extends Encryption {
  /** Absent, like `key`, where the node cannot encrypt. */
  pair?: WireguardLink["key"];
  /** Whether nothing of a pod's may be sent or accepted in clear. */
  isRequired: boolean;
  /** Why it cannot encrypt, where it must. */
  fault?: Fault;
  /** The keys of the peers that have answered a handshake. Empty where that decides nothing. */
  proven: Record<string, true>;
}

/** This node's place in the network: all that the path to any peer depends on. */
export interface LocalNode {
  mode: Mode;
  /** The node's addresses, at most one of each family. */
  uplinks: Uplink[];
  /** The local VTEP: the source of the tunnel's packets. `endpoint` is where peers send theirs. */
  tunnelSource: Address;
  endpoint: Address;
  /** Whether peers know the node by none of its addresses, as behind NAT. */
  behindNat: boolean;
  podMtu: number;
  tunnelMtu: number;
  /**
   * The families that the node routes. A pool that is closed to it counts only if the node has an address of its
   * family.
   */
  families: Family[];
  /** Of each family, an address that peers route to this node. */
  gateways: Address[];
  /** The ranges of the cluster's pools. */
  pooled: Prefix[];
  /** The families of which the node has a block. */
  leased: Family[];
  /** Whether peers have been told that the node answers probes. Undefined until they know of its agent at all. */
  probes?: boolean;
  /** The families in which peers have been told that routers lead to the node's blocks. */
  routed?: Family[];
  rules: Record<Family, HostRules>;
  takeover?: Phase;
  /** How flannel reaches the node, for as long as its paths are kept. */
  flannel?: Flannel;
  encryption?: LocalEncryption;
}

export interface LocalNodeInput extends Pick<Underlay, "addresses" | "present" | "rules"> {
  settings: Pick<AgentSettings, "mode" | "mtu" | "nodeIp">;
  node: Node;
  pools: Pool[];
  /** The node's own blocks, oldest first. */
  blocks: Block[];
  takeover?: Takeover;
  encryption?: LocalEncryption;
}

export function localNodeOf(input: LocalNodeInput): LocalNode {
  const { settings, node, addresses, present, rules, pools, blocks, takeover, encryption } = input;
  const find = (address?: Address): Uplink | undefined => present.find((uplink) => address?.equals(uplink.address));
  const uplinks = addresses
    .flatMap((address) => find(address) ?? [])
    .sort((a, b) => a.address.family - b.address.family);
  const outer =
    find(node.endpoint) ?? uplinks.find(({ address }) => address.family === node.endpoint?.family) ?? uplinks[0];
  if (!outer || uplinks.length === 0) {
    const annotate = `give the Node the annotation ${ANNOTATION.nodeIp}`;
    if (addresses.length === 0) throw new Error(`node ${node.name} has no InternalIP or ExternalIP; ${annotate}`);
    const setting = node.nodeIp ? ANNOTATION.nodeIp : settings.nodeIp.length > 0 && "nodeIp";
    const remedy = setting ? `correct ${setting}` : `${annotate} (behind NAT, also ${ANNOTATION.endpoint})`;
    throw new Error(`no interface of this host has ${addresses.join(" or ")}; bring it up, or ${remedy}`);
  }
  const mode = node.mode ?? settings.mode;
  const override = node.mtu ?? settings.mtu;
  const directMtu = Math.min(...uplinks.map(({ mtu }) => mtu));
  const roomWith = (encryption?: LocalEncryption): number =>
    outer.mtu - Math.max(...TRANSPORTS.map(({ overhead }) => overhead({ tunnelSource: outer.address, encryption })));
  const tunnelMtu = Math.min(directMtu, roomWith());
  // Even with every peer on the link, `auto` leaves room: a pod's MTU cannot change when a distant node joins.
  const clearMtu = override ?? (mode === "direct" ? directMtu : tunnelMtu);
  const endpoint = node.endpoint ?? outer.address;
  const excluded = AddressSet.of(pools.flatMap(({ spec }) => spec.exclude));
  const ranges = pools.flatMap(({ status }) => status.cidrs);
  const used = [
    ...blocks.flatMap(({ cidr, peer }) => (peer ? cidr : [])),
    ...pools.flatMap((pool) => (whyClosed(pool, selects(pool, node)) ? [] : pool.status.cidrs)),
    ...ranges.filter(({ family }) => uplinks.some(({ address }) => address.family === family)),
  ];
  const families = FAMILIES.filter((family) => used.some((range) => range.family === family));
  const minMtu = families.includes(6) ? MIN_IPV6_MTU : 0;
  const pooled = AddressSet.of(ranges).subtract(excluded).prefixes();
  const reached = [...pooled, ...uplinks.map(({ prefix }) => prefix)];
  const announced = blocks.find(({ peer }) => peer)?.peer;
  return {
    mode,
    uplinks,
    tunnelSource: outer.address,
    endpoint,
    behindNat: !uplinks.some(({ address }) => address.equals(endpoint)),
    podMtu: Math.max(minMtu, encryption ? Math.min(clearMtu, roomWith(encryption)) : clearMtu),
    tunnelMtu: Math.max(minMtu, override ?? tunnelMtu),
    families,
    gateways: gatewaysOf(blocks),
    pooled,
    leased: FAMILIES.filter((family) => blocks.some(({ cidr, peer }) => peer && cidr.family === family)),
    probes: announced?.mode && announced.probes === true,
    routed: announced?.routed,
    rules: { 4: hostRulesOf(rules, 4, reached), 6: hostRulesOf(rules, 6, reached) },
    takeover: takeover?.phase,
    flannel: isMigrating(takeover?.phase) ? takeover?.flannel : undefined,
    encryption,
  };
}

/** The addresses from which the node talks to its pods. */
export const sourcesAt = ({ uplinks }: LocalNode): Address[] => uplinks.map(({ address }) => address);
