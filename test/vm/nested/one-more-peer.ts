// Syncs a number of encrypted peers, and then one more. Prints how many netlink messages the nlmon link saw for that one.
import { findLink } from "@podwire/shared/netlink/link";
import { parseMessages } from "@podwire/shared/netlink/message";
import { Netlink } from "@podwire/shared/netlink/socket";
import { KeyPair } from "../../../controller/agent/features/encryption/keys.ts";
import { NodeSync } from "../../../controller/agent/node-sync.ts";
import { readBlock } from "../../../controller/api/block.ts";
import { BlockIndex } from "../../../controller/api/block-index.ts";
import { readNode } from "../../../controller/api/node.ts";
import { readPool } from "../../../controller/api/pool.ts";
import { agentSettings } from "../../../controller/config/index.ts";
import { blocksOfPeer, CLUSTER_CIDRS } from "../../bench/agent/peers.ts";
import { tapLink } from "../../support/capture.ts";
import { Scope } from "../../support/scope.ts";

const [count, directory] = process.argv.slice(2);
const pools = [readPool({ metadata: { name: "default" }, spec: {}, status: { cidrs: CLUSTER_CIDRS } })];
const node = readNode({ metadata: { name: "measured" } });
const settings = agentSettings({ flags: { nodeName: node.name, nodeIp: "192.0.2.11,2001:db8::11" }, env: {} });
const withKey = (key: string) => ({ phase: "On", key, port: settings.wireguardPort }) as const;
const pair = KeyPair.generate(0);
const encryption = { ...withKey(pair.publicKey), pair, isRequired: true, proven: {} };
const peers = Array.from({ length: Number(count) + 1 }, (_, n) => {
  const theirs = withKey(KeyPair.generate(0).publicKey);
  return blocksOfPeer(n)
    .map(readBlock)
    .map((block) => ({ ...block, peer: { ...block.peer, encryption: theirs } }));
});
const netlink = new Netlink();
const sync = new NodeSync(settings, netlink, directory);
const blockIndex = new BlockIndex();

async function apply(known: typeof peers, isDirty: boolean): Promise<void> {
  blockIndex.update(known.flat());
  const attempts = await sync.applyRoutes(
    { node, pools, blockIndex, ranges: [], attachments: [], encryption },
    isDirty,
  );
  await sync.applyTable([]);
  for (const { error } of attempts) if (error) throw error;
}

await apply(peers.slice(0, -1), true);
const capture = tapLink(new Scope(), findLink(netlink, "monitor").index);
await apply(peers, false);
console.log(capture().flatMap((datagram) => [...parseMessages(datagram)]).length);
