// podwire's tables, and the real nft as the judge of what the kernel holds.
import { NftablesSocket } from "@podwire/shared/netlink/nftables-socket";
import type { Table } from "../../controller/agent/kernel/nftables/compile/source.ts";
import { TableReconciler } from "../../controller/agent/kernel/nftables/index.ts";
import { within } from "../../controller/cli/demo/sockets.ts";
import type { Namespace } from "./namespace.ts";

export function socketIn(namespace: Namespace): NftablesSocket {
  const socket = within(namespace.path, () => new NftablesSocket());
  namespace.scope.defer(() => socket.close());
  return socket;
}

export const reconcilerIn = (namespace: Namespace, table: string) => new TableReconciler(table, socketIn(namespace));

/** The script with which nft itself makes the table, in place of any that has its name. */
export function scriptFor({ name, sets, chains }: Table): string {
  return [
    `table inet ${name}\ndelete table inet ${name}\ntable inet ${name} {`,
    ...Object.entries(sets).map(
      ([set, { declaration }]) => `${declaration.includes(" : ") ? "map" : "set"} ${set} { ${declaration}; }`,
    ),
    ...Object.entries(chains).map(
      ([chain, { hook, rules }]) => `chain ${chain} {${hook ? ` ${hook};` : ""}\n${rules.join("\n")}\n}`,
    ),
    "}",
    ...Object.entries(sets).flatMap(([set, { elements }]) =>
      elements.length > 0 ? `add element inet ${name} ${set} {\n${elements.join(",\n")} }` : [],
    ),
    "",
  ].join("\n");
}

/** nft's listing of the ruleset, by set and chain, since the order in which those were made means nothing. */
export async function listing(namespace: Namespace, nft = ["nft"]): Promise<Record<string, string[]>> {
  const text = await namespace.run([...nft, "--stateless", "list", "ruleset"]);
  const objects: Record<string, string[]> = {};
  for (const [, table, content] of text.matchAll(/^table (.*) \{\n([\s\S]*?)^\}/gm)) {
    objects[table] = content.match(/^\tflags .*/gm) ?? [];
    for (const [, name, body] of content.matchAll(/^\t(\w+ \S+) \{\n([\s\S]*?)^\t\}/gm)) {
      const lines = body.trim().split(name.startsWith("chain") ? /\s*\n\s*/ : /\s*[\n,{}]\s*/);
      objects[`${table} ${name}`] = name.startsWith("chain") ? lines : lines.sort();
    }
  }
  return objects;
}
