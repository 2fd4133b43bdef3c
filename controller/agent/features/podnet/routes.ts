// The node's own routes and routing rules, and what the plugin made for each pod.

import { layOut } from "@podwire/shared/contracts/block-layout";
import { NODE_MARK, NODE_RULE_PRIORITY, NODE_TABLE, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { routesToPod } from "@podwire/shared/contracts/pod-routes";
import { AddressSet, type Family } from "@podwire/shared/ip";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import type { Rule } from "@podwire/shared/netlink/rule";
import { type Attachment, podLinkOf } from "../../ipam/attachment.ts";
import type { DesiredState } from "../../kernel/desired-state.ts";
import { priorityAmong } from "../../kernel/host-rules.ts";
import { type Datapath, familiesAt } from "../../transport/datapath.ts";
import { sourcesAt } from "../../transport/local-node.ts";

/** The metric of the blackhole routes: behind any route to a pod, even for a block of one address. */
const BLACKHOLE_METRIC = 4096;

/** What the plugin made on the host for each pod. The agent puts back what is missing, and removes none of it. */
export function planPods(attachments: Attachment[], { localNode, ranges }: Datapath): DesiredState {
  const sources = sourcesAt(localNode);
  const all = attachments.flatMap(({ key, addresses }) => addresses.map((address) => ({ device: key, address })));
  return {
    podLinks: attachments.map(podLinkOf),
    routes: all.flatMap(({ device, address }) => routesToPod(address, sources).map((route) => ({ ...route, device }))),
    addresses: all.flatMap(({ device, address }) => {
      const range = ranges.find(({ cidr }) => cidr.contains(address));
      return range ? { device, address: layOut(range.cidr).gateway } : [];
    }),
  };
}

export function planNode(datapath: Datapath): DesiredState {
  // Blackhole the node's own ranges, or a packet for a free address would loop by the default route.
  const routes = datapath.ranges.map(({ cidr }) => {
    return { destination: cidr, protocol: ROUTE_PROTOCOL, blackhole: true, metric: BLACKHOLE_METRIC };
  });
  return { routes, rules: routingRules(datapath), forwarding: familiesAt(datapath) };
}

/** Whether pods' packets for a peer's own address are marked, and so routed by NODE_TABLE. */
export function steersToNodes(datapath: Datapath, family: Family): boolean {
  return datapath.transports.some(({ isOverlay }) => isOverlay) || datapath.localNode.rules[family].diverts;
}

/**
 * The default network's routing rules. On a host with no rules of its own there is one for each family, and only while
 * there is an overlay.
 */
function routingRules(datapath: Datapath): Rule[] {
  const { localNode, ranges, peers } = datapath;
  // Networks' tunnels are steered into WireGuard, also in a family that no pod has.
  const outer = localNode.encryption ? [localNode.tunnelSource.family] : [];
  return [...new Set([...familiesAt(datapath), ...outer])].flatMap((family) => {
    const { diverts } = localNode.rules[family];
    const rule = {
      family,
      priority: priorityAmong(localNode.rules[family], NODE_RULE_PRIORITY),
      protocol: ROUTE_PROTOCOL,
    };
    const toNodes = { ...rule, mark: NODE_MARK, table: NODE_TABLE };
    if (!diverts) return steersToNodes(datapath, family) ? [toNodes] : [];
    const pods = [...localNode.pooled, ...ranges.map(({ cidr }) => cidr), ...peers.flatMap(({ strays }) => strays)];
    const toPods = AddressSet.of(pods).only(family).prefixes();
    return [toNodes, ...toPods.map((to) => ({ ...rule, to, table: MAIN_TABLE }))];
  });
}
