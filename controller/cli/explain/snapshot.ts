import type { AddressSet, Prefix } from "@podwire/shared/ip";
import { type Block, readBlock } from "../../api/block.ts";
import { BlockIndex } from "../../api/block-index.ts";
import { requiresEncryption } from "../../api/encryption.ts";
import { BLOCKS, NAMESPACES, NODES, PODS, POOLS, SERVICE_CIDRS } from "../../api/index.ts";
import { auditedAmong, labelsOfNamespace, readNamespace } from "../../api/namespace.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import { readNode } from "../../api/node.ts";
import { keyOf } from "../../api/object.ts";
import { type Pod, readPod } from "../../api/pod.ts";
import { ownersOf, podRangesOf, withLeasedAddresses } from "../../api/pod-addresses.ts";
import {
  byPrecedence,
  type ClusterPolicy,
  type ClusterRule,
  readClusterPolicy,
} from "../../api/policy/cluster-policy.ts";
import { NETWORK_POLICIES, type Policy, readPolicy } from "../../api/policy/network-policy.ts";
import { readNodePeer, withNodes } from "../../api/policy/node-peers.ts";
import { readPool } from "../../api/pool.ts";
import type { Report } from "../../api/report.ts";
import type { Labels } from "../../api/selector.ts";
import { readServiceRanges } from "../../api/service-range.ts";
import { listClusterPolicies } from "../cluster/cluster-policies.ts";
import { agentsByNode, type DaemonPod, readDaemonPod } from "../cluster/daemons.ts";
import { ifPermitted, type List } from "../cluster/listing.ts";
import { Unanswered } from "../cluster/unanswered.ts";

/** All that decides a connection. */
export interface PolicySnapshot {
  policies: Policy[];
  /** In order of precedence. Undefined where the caller may not list them. */
  clusterPolicies: ClusterPolicy[] | undefined;
  /** The addresses that blocks have for pods. */
  podRanges: AddressSet;
  /** By NAMESPACE/NAME. Undefined for a pod that exists, and is not on the pod network. */
  pods: Map<string, Pod | undefined>;
  /** By the text of an address. */
  owners: Map<string, Pod>;
  namespaces: Map<string, Labels>;
  blocks: Block[];
  /** The namespaces in audit mode. */
  audited: Set<string>;
  /** By node, what its agent has reported. Undefined where the caller may not list Nodes. */
  reports: Map<string, Report | undefined> | undefined;
  /** By node. Empty where agents are not pods. */
  agents: Map<string, DaemonPod>;
  serviceRanges: Prefix[];
  requiresEncryption: boolean;
}

export async function readPolicySnapshot(list: List): Promise<PolicySnapshot> {
  const [policies, pods, namespaces, blocks, nodes, services, ofCluster, pools] = await Promise.all([
    list(NETWORK_POLICIES, readPolicy),
    list(PODS, (object) => [keyOf(object.metadata), readPod(object), readDaemonPod(object)] as const),
    list(NAMESPACES, readNamespace),
    list(BLOCKS, readBlock),
    ifPermitted(list(NODES, (object) => ({ ...readNode(object), asPeer: readNodePeer(object) }))),
    ifPermitted(list(SERVICE_CIDRS, readServiceRanges)),
    listClusterPolicies(list, readClusterPolicy),
    ifPermitted(list(POOLS, readPool)),
  ]);
  // An agent may still hold what the policy said before it was damaged.
  const [damaged] = policies.unreadable;
  if (damaged) throw new Unanswered(`cannot read NetworkPolicy ${damaged.name}: ${damaged.reason}`);
  const ownBlocks = blocks.items.filter((block) => !isOfNetwork(block));
  const blockIndex = new BlockIndex(ownBlocks);
  const nodePeers = nodes?.items.map(({ asPeer }) => asPeer) ?? [];
  const resolved = (rules: ClusterRule[]): ClusterRule[] => rules.map((rule) => withNodes(rule, nodePeers, blockIndex));
  const running = pods.items.flatMap(([, pod]) => pod ?? []);
  return {
    policies: policies.items.sort((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1)),
    clusterPolicies: ofCluster
      ?.map((policy) => ({
        ...policy,
        rules: { ingress: resolved(policy.rules.ingress), egress: resolved(policy.rules.egress) },
      }))
      .sort(byPrecedence),
    podRanges: podRangesOf(ownBlocks),
    pods: new Map(pods.items.map(([key, pod]) => [key, pod])),
    owners: ownersOf(withLeasedAddresses(running, blockIndex)),
    namespaces: new Map(namespaces.items.map((each) => [each.name, labelsOfNamespace(each)])),
    audited: new Set(auditedAmong(namespaces.items)),
    blocks: blocks.items,
    reports: nodes && new Map(nodes.items.map(({ name, report }) => [name, report])),
    agents: agentsByNode(pods.items.flatMap(([, , daemon]) => daemon ?? [])),
    serviceRanges: services?.items.flat() ?? [],
    requiresEncryption: requiresEncryption(pools?.items ?? []),
  };
}
