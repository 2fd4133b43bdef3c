// What a way to carry pods' packets between nodes must give. Each function is pure.

import type { Address, Family, Prefix } from "@podwire/shared/ip";
import type { Mode, Peer } from "../../api/peer.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";
import type { DesiredState } from "../kernel/desired-state.ts";
import type { TablePart } from "../kernel/nftables/parts.ts";
import type { LocalNode } from "./local-node.ts";

export type TransportName = "direct" | "vxlan" | "wireguard" | "flannel";

/** All of the local node that the choice of a path depends on. */
export type Position = Pick<
  LocalNode,
  "mode" | "uplinks" | "tunnelSource" | "endpoint" | "behindNat" | "routed" | "flannel"
>;

export type TransportSettings = Pick<AgentSettings, "vxlanPort" | "vxlanChecksumOffload" | "wireguardPort">;

/** What a transport carries to one peer, in one family. */
export interface Remote {
  family: Family;
  /** What `reach` gave. */
  via: Address;
  blocks: Prefix[];
  /** The peer's own address, where pods reach it unmasqueraded. */
  host?: Address;
  /** The path has just moved away, or is about to come. There is what the peer's packets need, and no route. */
  isDraining?: boolean;
  /** The routes' metric. With one, they carry only what is bound to their link, such as a probe. */
  metric?: number;
}

export interface Path {
  transport: Transport;
  /** The next hop, or the peer's tunnel endpoint. */
  via: Address;
}

export interface PeerPart extends Pick<DesiredState, "routes" | "neighbours" | "wireguardPeers"> {
  /** The allowed VTEPs: the addresses from which the peer's encapsulated packets may come. */
  vteps?: Address[];
}

export interface Transport {
  name: TransportName;
  /** For `explain`: words that come before the address that `reach` gave. */
  leadsTo: string;
  /** Whether it hides pods' addresses from the network. Pods' packets for a peer's own address must then take it too. */
  isOverlay: boolean;
  /** The devices that it makes. One that it no longer wants is removed. */
  devices: string[];
  /** Whether it stays set up with no peer. */
  isKept?(node: LocalNode): boolean;
  /** The kinds of link that it needs of the kernel, in a mode that may use it. */
  linkKinds?(mode: Mode): string[];
  /** The address to send a peer's pods' packets to. Undefined, or the reason, where it cannot or may not. */
  reach(node: Position, peer: Peer, family: Family): Address | Fault | undefined;
  /** The bytes that it adds to each packet. Pods' MTU leaves room for the largest of all transports'. */
  overhead(node: Pick<LocalNode, "tunnelSource" | "encryption">): number;
  /** The largest packet that it carries, where pods may send larger ones. */
  mtu?(node: Position, family: Family): number | undefined;
  /** For `doctor`: the address at which the kernel of a peer with this gateway answers, if not that one. */
  answersAt?(gateway: Address): Address;
  planPeer(node: LocalNode, peer: Peer, remotes: Remote[]): PeerPart;
  /** What the node needs while the transport is in use. `families` are those that it has pods of. */
  planNode?(node: LocalNode, families: Family[], settings: TransportSettings): DesiredState;
  /** Its rules in podwire's nftables table, likewise. The sets nodes4 and nodes6 hold the peers' own addresses. */
  rules?(vteps: (family: Family) => string[], settings: TransportSettings): TablePart;
  /** For `doctor`: words that follow "no answer", and what the network must do for it. */
  describe(settings: TransportSettings): { way: string; needs: string };
}
