import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { type Address, AddressSet } from "@podwire/shared/ip";
import type { Node } from "../../api/node.ts";
import type { Cluster } from "./cluster.ts";

/**
 * Drops from each node's report any address that is another node's, a pod's or a Service's. Peers route to the
 * reported addresses, which `nodeIp` can set to something other than the node's InternalIPs.
 */
export function vetReports(cluster: Cluster): Cluster {
  const all = [...cluster.nodes.values()];
  const suspects = all.filter((node) => node.internalIps.length > 0 && unlistedAddresses(node).length > 0);
  if (suspects.length === 0) return cluster;
  const spokenFor = AddressSet.of([
    ...all.flatMap(({ internalIps }) => internalIps),
    ...cluster.pools.flatMap(({ status }) => status.cidrs),
    ...[...(cluster.otherPools?.values() ?? [])].flat(),
    ...cluster.serviceRanges,
  ]);
  const nodes = new Map(all.map((node) => [node.name, node]));
  for (const node of suspects) {
    const dropped = unlistedAddresses(node).filter((address) => spokenFor.contains(address));
    if (!node.report || dropped.length === 0) continue;
    const addresses = node.report.addresses.filter(({ address }) => !dropped.includes(address));
    const problem = `${dropped.join(" and ")} in ${ANNOTATION.report} is ignored: it is another node's, or in a pool or a Service range; correct the agent's nodeIp`;
    nodes.set(node.name, { ...node, report: { ...node.report, addresses }, problems: [...node.problems, problem] });
  }
  return { ...cluster, nodes };
}

function unlistedAddresses({ report, internalIps }: Node): Address[] {
  return (
    report?.addresses.flatMap(({ address }) => (internalIps.some((ip) => ip.equals(address)) ? [] : address)) ?? []
  );
}
