// An agent's first sync, in a fresh process: from the listed blocks to routes, neighbours and nftables.
// Takes the number of peers and a directory. Prints the milliseconds, and leaves there the same entries as batch files.
import { writeFileSync } from "node:fs";
import { Netlink } from "@podwire/shared/netlink/socket";
import { NodeSync } from "../../../controller/agent/node-sync.ts";
import { readBlock } from "../../../controller/api/block.ts";
import { BlockIndex } from "../../../controller/api/block-index.ts";
import { readNode } from "../../../controller/api/node.ts";
import { readPool } from "../../../controller/api/pool.ts";
import { agentSettings } from "../../../controller/config/index.ts";
import { timed } from "../run/measure.ts";
import { blocksOfPeer, CLUSTER_CIDRS } from "./peers.ts";

const [count, directory] = process.argv.slice(2);
const blocks = Array.from({ length: Number(count) }, (_, n) => blocksOfPeer(n).map(readBlock)).flat();
const pools = [readPool({ metadata: { name: "default" }, spec: {}, status: { cidrs: CLUSTER_CIDRS } })];
const node = readNode({ metadata: { name: "measured" } });
const settings = agentSettings({ flags: { nodeName: node.name, nodeIp: "192.0.2.11,2001:db8::11" }, env: {} });
const sync = new NodeSync(settings, new Netlink(), directory);

const ms = await timed(async () => {
  const attempts = await sync.applyRoutes(
    { node, pools, blockIndex: new BlockIndex(blocks), ranges: [], attachments: [] },
    true,
  );
  await sync.applyTable([]);
  const failure = attempts.find((attempt) => attempt.error)?.error;
  if (failure) throw failure;
});

const batches = { neighbour: [] as string[], forwarding: [] as string[] };
for (const { neighbours, routes } of sync.state?.datapath.peers ?? []) {
  for (const { table, device, address, mac } of neighbours) {
    batches[table].push(
      table === "forwarding"
        ? `fdb add ${mac} dev ${device} dst ${address}`
        : `neighbour add ${address} lladdr ${mac} dev ${device} nud permanent`,
    );
  }
  for (const { destination, gateway, device, table = "main", source, onlink, protocol } of routes) {
    const way = `via ${gateway} dev ${device} src ${source}${onlink ? " onlink" : ""}`;
    batches.neighbour.push(`route add ${destination} ${way} table ${table} proto ${protocol}`);
  }
}
writeFileSync(`${directory}/ip`, `${batches.neighbour.join("\n")}\n`);
writeFileSync(`${directory}/bridge`, `${batches.forwarding.join("\n")}\n`);
console.log(ms);
