// Builds the network config that the plugin reads: how to attach to each Network, or why it is closed.

import type { NetworkConfig, NetworksConfig } from "@podwire/cni/networks";
import { bridgeName, tunnelName } from "@podwire/shared/contracts/network-marks";
import { messageOf } from "@podwire/shared/system/text";
import { type Network, routesOf, subnetsOf } from "../../../api/network.ts";
import { poolName } from "../../../api/network-number.ts";
import { blockOfEnd, poolOfNetwork, whyNotAccepted, wireEnds } from "../../../api/network-pool.ts";
import type { Pod } from "../../../api/pod.ts";
import type { Pool } from "../../../api/pool.ts";
import { matches } from "../../../api/selector.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { Attempt } from "../../kernel/apply.ts";
import type { Datapath } from "../../transport/datapath.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import { vxlan } from "../../transport/vxlan.ts";
import { prioritiesAt } from "./desired.ts";
import type { Segment } from "./segment.ts";

interface ConfigInput {
  networks: Network[];
  segments: Segment[];
  /** By name, why a network cannot be served on this node. */
  faults: Map<string, string | undefined>;
  pools: Pool[];
  pods: Pod[];
  localNode: LocalNode;
  settings: Pick<AgentSettings, "nodeName" | "store">;
}

/** Whether the Network's podSelector is in effect. Off Kubernetes it never is: no Pod holds a container's labels. */
export function selectsPods({ spec, deleting, problem }: Network, { store }: ConfigInput["settings"]): boolean {
  return store === "kubernetes" && spec?.podSelector !== undefined && !deleting && !problem;
}

export function networksConfigOf({
  networks,
  segments,
  faults,
  pools,
  pods,
  localNode,
  settings,
}: ConfigInput): NetworksConfig {
  const selecting = networks.filter((network) => selectsPods(network, settings));
  return {
    version: 1,
    networks: networks.map((network) => {
      const { name, spec, problem, deleting } = network;
      const segment = segments.find((candidate) => candidate.name === name);
      const unready = problem ?? (segment ? faults.get(name) : whyNotAccepted(poolOfNetwork(network, pools)));
      const closed = deleting ? "is being deleted" : unready && `is not ready: ${unready}`;
      const terms = segment && !closed ? networkConfigOf(segment, localNode, settings.nodeName) : undefined;
      return { name, namespaces: spec?.namespaces, selects: selecting.includes(network) || undefined, terms, closed };
    }),
    pods: pods.flatMap(({ namespace, name, uid, labels }) => {
      const covering = selecting.filter(({ spec }) => spec?.namespaces?.includes(namespace));
      const joined = covering.filter(({ spec }) => matches(spec?.podSelector, labels)).map((network) => network.name);
      return covering.length > 0 ? { pod: `${namespace}/${name}`, uid, networks: joined.sort() } : [];
    }),
  };
}

/**
 * Over IPv4 a Network keeps its MTU, and its packets are fragmented to fit WireGuard: a bridge cannot tell the members
 * that it has of a smaller one. IPv6 does not fragment a tunnel's packets.
 */
export function withinEncryption(localNode: LocalNode, datapath: Datapath | undefined): LocalNode {
  if (!datapath?.localNode.encryption || localNode.tunnelSource.family === 4) return localNode;
  return {
    ...localNode,
    tunnelMtu: Math.min(localNode.tunnelMtu, datapath.localNode.podMtu - vxlan.overhead(localNode)),
  };
}

export const mtuOf = ({ spec }: Segment, localNode: LocalNode): number => spec.mtu ?? localNode.tunnelMtu;

/** Why a Network cannot be served on this node. */
export function faultOf(segment: Segment, localNode: LocalNode, attempts: Attempt[]): string | undefined {
  const { number } = segment;
  const own: unknown[] = [number, bridgeName(number), tunnelName(number)];
  const refused = attempts.find(({ owner, error }) => error && own.includes(owner));
  return refused ? `the kernel refused to ${messageOf(refused.error)}` : whyTooLarge(segment, localNode);
}

function whyTooLarge(segment: Segment, localNode: LocalNode): string | undefined {
  const mtu = mtuOf(segment, localNode);
  return mtu > localNode.tunnelMtu
    ? `its MTU of ${mtu} is above the ${localNode.tunnelMtu} that this node's tunnel carries`
    : undefined;
}

function networkConfigOf(segment: Segment, localNode: LocalNode, nodeName: string): NetworkConfig {
  const { number, spec, blocks } = segment;
  const ends = (spec.type === "wire" ? wireEnds(spec) : []).flatMap((addresses) => {
    const { node, lease } = blockOfEnd(addresses, blocks) ?? {};
    return node ? { node, key: node === nodeName ? lease?.id : undefined, addresses } : [];
  });
  const { type, gateway } = spec;
  return {
    type,
    number,
    pool: poolName(number),
    mtu: mtuOf(segment, localNode),
    subnets: subnetsOf(spec),
    routes: routesOf(spec),
    gateway,
    priorities: prioritiesAt(localNode),
    ends,
  };
}
