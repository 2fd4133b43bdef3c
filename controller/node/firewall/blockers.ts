// Other firewalls that drop forwarded packets. In nftables any table can drop a packet, and none can overrule that.
import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import * as z from "zod/mini";
import { list, nft } from "../nftables/nft.ts";

const chainSchema = z.object({
  family: z.string(),
  table: z.string(),
  name: z.string(),
  hook: z.literal("forward"),
  policy: z.optional(z.string()),
});
type Chain = z.output<typeof chainSchema>;

export interface Blocker {
  /** Such as "chain FORWARD of table ip filter". */
  chain: string;
  remedy: string;
}

/** Chains that drop whatever they do not accept, in tables with no rule about podwire's links. */
export async function findBlockers(): Promise<Blocker[]> {
  const chains = ((await list("list", "chains")) ?? [])
    .flatMap(({ chain }) => chainSchema.safeParse(chain).data ?? [])
    .filter(({ family, table }) => ["ip", "ip6", "inet"].includes(family) && !table.startsWith("podwire"));
  const blockers: Blocker[] = [];
  for (const chain of chains) {
    // nft joins its arguments and parses them, so a name is passed on only if it is a plain word.
    const isListable = [chain.table, chain.name].every((word) => /^[a-zA-Z_][\w.-]*$/.test(word));
    const show = (...words: string[]): Promise<string> =>
      isListable ? nft(["--stateless", "list", ...words]).catch(() => "") : Promise.resolve("");
    const drops =
      chain.policy === "drop" ||
      /^\s*(counter )?(log.*? )?(drop|reject)\b/m.test(await show("chain", chain.family, chain.table, chain.name));
    if (!drops || (await show("table", chain.family, chain.table)).includes(`"${LINK_PREFIX}*"`)) continue;
    blockers.push({ chain: `chain ${chain.name} of table ${chain.family} ${chain.table}`, remedy: remedyFor(chain) });
  }
  return blockers;
}

function remedyFor({ family, table, name }: Chain): string {
  if (table === "firewalld") {
    return `run firewall-cmd --permanent --zone=trusted --add-interface=${LINK_PREFIX}+, add the pools with --add-source, and reload`;
  }
  if (table === "filter" && name === "FORWARD" && family !== "inet") {
    const rule = (side: string): string => `${family}tables -I FORWARD -${side} ${LINK_PREFIX}+ -j ACCEPT`;
    return `run ${rule("i")} and ${rule("o")}`;
  }
  return `add the rules iifname "${LINK_PREFIX}*" accept and oifname "${LINK_PREFIX}*" accept to it`;
}
