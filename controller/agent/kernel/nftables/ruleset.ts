// The ruleset of this process's namespace. Its sockets stay open: they are used several times a second, and closing
// one waits for the kernel to finish with every transaction.
import { rulesetGeneration } from "@podwire/shared/netlink/nftables";
import { NftablesSocket } from "@podwire/shared/netlink/nftables-socket";
import { NETLINK_NETFILTER, Netlink } from "@podwire/shared/netlink/socket";
import type { Table } from "./compile/source.ts";
import { compileTable } from "./compile/table.ts";
import { replacementOf } from "./plan.ts";

let opened: Netlink | undefined;
const sockets = new Map<string, NftablesSocket>();

/** The shared netfilter socket, for short queries. */
export const netfilter = (): Netlink => (opened ??= new Netlink(NETLINK_NETFILTER));

/** A task's nftables socket. Each has its own, so that reading a large set delays no change to another table. */
export const socketFor = (task: string): NftablesSocket =>
  sockets.getOrInsertComputed(task, () => new NftablesSocket());

/** The ruleset's generation. NaN if unknown, which equals no other. */
export const generation = (): number => rulesetGeneration(netfilter()) ?? Number.NaN;

/** Throws if the kernel would refuse the table's chains, rules or kinds of set. It changes nothing. */
export async function tryTable(table: Table, socket = socketFor("trial")): Promise<void> {
  const { sets, chains } = compileTable(table);
  const empty = sets.map((set) => ({ ...set, elements: [] }));
  await socket.check(replacementOf({ name: `${table.name}-trial`, sets: empty, chains }));
}
