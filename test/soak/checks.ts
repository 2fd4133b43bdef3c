// The soak's verdicts, taken from the kernel and the API server rather than from what the plugin answered.
import { networkInterfaces } from "node:os";
import { within } from "../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../support/namespace.ts";
import { probe } from "../support/traffic.ts";
import type { SoakCluster, SoakNode } from "./cluster.ts";

function addressesIn({ path }: Namespace): string[] {
  const { eth0 = [] } = within(path, networkInterfaces);
  return eth0.map(({ address }) => address).filter((address) => !address.startsWith("fe80:"));
}

export function findDuplicates(pods: Namespace[]): string[] {
  const holders = new Map<string, Namespace>();
  const duplicates: string[] = [];
  for (const pod of pods) {
    for (const address of addressesIn(pod)) {
      const other = holders.get(address);
      // The other may have given it up since it was looked at.
      if (other && addressesIn(other).includes(address)) duplicates.push(`${address}: ${other.name} and ${pod.name}`);
      holders.set(address, pod);
    }
  }
  return duplicates;
}

/** What is left besides the anchors, and the one block of each family that a node keeps. */
export async function findLeaks({ plane, nodes }: SoakCluster): Promise<string[]> {
  const kept = new Set<string>();
  const leaks: string[] = [];
  for (const node of nodes) {
    const { allocations, blocks } = JSON.parse((await node.ask("/v1/ipam")).body);
    for (const { cidr, used } of blocks) if (used === 1) kept.add(cidr);
    const others = allocations.filter((allocation) => allocation.interface !== node.anchor.veth);
    const found = [...others.map(({ addresses }) => `allocation ${addresses}`), ...(await leftInKernel(node))];
    leaks.push(...found.map((leak) => `${leak} on ${node.name}`));
  }
  const { items } = await plane.get("addressblocks");
  return [...leaks, ...items.flatMap(({ spec }) => (kept.has(spec.cidr) ? [] : `block ${spec.cidr} of ${spec.node}`))];
}

async function leftInKernel({ namespace, anchor }: SoakNode): Promise<string[]> {
  const links: string[] = (await namespace.ipJson("link")).map(({ ifname }) => ifname);
  const ruleset = await namespace.run(["nft", "list", "ruleset"]);
  return [
    ...links.filter((name) => /^pw[^-]/.test(name) && name !== anchor.veth).map((name) => `link ${name}`),
    ...(ruleset.match(/ : \S+ \. 80\b/g) ?? []).map((element) => `hostPort${element}`),
  ];
}

/** Rejects unless every anchor reaches every other, and the outside, in both families. */
export async function probeAll({ nodes, outside }: SoakCluster): Promise<void> {
  const targets = [...nodes.map(({ anchor }) => anchor), outside].flatMap(({ addresses }) => addresses);
  await Promise.all(nodes.flatMap(({ anchor }) => targets.map((to) => probe(anchor, "tcp", to, { timeoutMs: 1000 }))));
}
