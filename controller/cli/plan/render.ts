import { stringify } from "yaml";
import { type Cell, formatTable } from "../output/index.ts";
import type { Plan, PlannedPool } from "./plan.ts";

/** Above the default pool's, so that a node which both select is served by the plan. */
const PRIORITY = 10;

/** The pools as manifests, under the tables as a comment. */
export function planAsYaml(plan: Plan): string[] {
  // Every string is quoted, because kubectl would read a zone named "no" or "1e3" as something else.
  const options = { defaultStringType: "QUOTE_DOUBLE", defaultKeyType: "PLAIN" } as const;
  return [
    ...planAsTables(plan, false).map((line) => `# ${line}`.trimEnd()),
    ...plan.pools.flatMap((pool) => ["---", stringify(manifestOf(pool), options).trimEnd()]),
  ];
}

export function planAsTables({ backbone, pools }: Plan, colour?: boolean): string[] {
  const table = (heading: string[], rowsOf: (pool: PlannedPool) => Cell[][]): string[] => {
    const rows = pools.flatMap((pool) => rowsOf(pool).map((row) => [pool.name, ...row]));
    return rows.length === 0 ? [] : ["", ...formatTable(["pool", ...heading], rows, colour)];
  };
  return [
    ...table(["region", "zone", "cidr", "block", "nodes", "pods per node"], ({ region, zone, ranges }) =>
      ranges.map(({ cidr, blockSize, blocks, podsPerBlock }) => [
        region,
        zone,
        cidr,
        `/${blockSize}`,
        blocks,
        podsPerBlock,
      ]),
    ),
    ...table(["backbone", "node network", "services"], ({ nodeNetwork, services }) =>
      backbone ? [[backbone, nodeNetwork, services]] : [],
    ),
    ...table(["node", "address", "backbone address"], ({ node }) =>
      node?.address ? [[node.id, node.address, node.backboneAddress]] : [],
    ),
    ...table(
      ["node", "block", "gateway", "pods"],
      ({ node }) => node?.blocks.map(({ cidr, gateway, pods }) => [node.id, cidr, gateway, pods]) ?? [],
    ),
  ].slice(1);
}

function manifestOf({ name, region, zone, ranges }: PlannedPool): object {
  const families = ranges.map(({ cidr, blockSize }) => [`ipv${cidr.family}`, { cidrs: [`${cidr}`], blockSize }]);
  const matchLabels = { "topology.kubernetes.io/region": region, "topology.kubernetes.io/zone": zone };
  return {
    apiVersion: "podwire.io/v1alpha1",
    kind: "AddressPool",
    metadata: { name },
    spec: {
      ...Object.fromEntries(families),
      nodeSelector: (region ?? zone) === undefined ? undefined : { matchLabels },
      priority: PRIORITY,
    },
  };
}
