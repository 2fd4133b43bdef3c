// Plans the ends of wire Networks. A wire has two blocks of one address. Creating one is the atomic claim of
// an end, so there is never a third.
import { Prefix } from "@podwire/shared/ip";
import type { Block } from "../../api/block.ts";
import type { NetworkSpec } from "../../api/network.ts";
import { poolName } from "../../api/network-number.ts";
import { blockOfEnd, wireEnds } from "../../api/network-pool.ts";
import type { NetworkReport } from "../../api/network-report.ts";
import type { Node } from "../../api/node.ts";
import { assign, withCurrentPeer } from "../plan/assign.ts";
import type { Collection, PlanOptions } from "../plan/cluster.ts";
import type { Plan } from "../plan/plan.ts";

interface Wire {
  spec: NetworkSpec;
  number: number;
  blocks: Block[];
  reports: { node: Node; entry: NetworkReport }[];
}

export function planWire(
  { spec, number, blocks, reports }: Wire,
  nodes: Collection<Node>,
  options: PlanOptions,
): Pick<Plan, "created" | "changed"> {
  const asking = reports.flatMap(({ node, entry }) => entry.ends.map((end) => ({ node, ...end })));
  const holds = (block: Block, { node, key }: (typeof asking)[number]): boolean =>
    block.node === node.name && block.lease?.id === key;
  const changed = blocks.flatMap((before) => {
    const holder = asking.find((end) => holds(before, end));
    const after = holder && withCurrentPeer(before, holder.node);
    return after === before ? [] : { before, after, goneNode: nodes.get(before.node ?? "") ? undefined : before.node };
  });

  const unserved = asking.filter((end) => !blocks.some((block) => holds(block, end)));
  const waiting = unserved.filter(({ address }) => !address);
  const created = wireEnds(spec).flatMap((addresses) => {
    const [first] = addresses;
    if (!first || blockOfEnd(addresses, blocks)) return [];
    // An end whose block was deleted under it comes first.
    const end = unserved.find(({ address }) => address?.equals(first)) ?? waiting.shift();
    const block = { cidr: Prefix.of(first), pool: poolName(number) };
    return end ? assign(block, end.node, { ...options, newLeaseId: () => end.key }) : [];
  });
  return { created, changed };
}
