// The past of an address, from the nodes that remember it.

import { addressText } from "@podwire/shared/contracts/schemas";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { readBlock } from "../../api/block.ts";
import { BLOCKS } from "../../api/index.ts";
import { keyOf } from "../../api/object.ts";
import { UsageError } from "../../config/usage-error.ts";
import { type Agents, findAgents, forEachNode } from "../cluster/agents.ts";
import { type List, withCluster } from "../cluster/listing.ts";
import type { Access } from "../cluster/settings.ts";
import type { Answer } from "./answer.ts";
import { heldDuring } from "./holders.ts";
import type { Query, Window } from "./query.ts";

/** Up to this many nodes, all are asked, since a block may have changed hands. */
const MAX_ASKED = 100;

const text = z.optional(z.string());
const answerSchema = z.object({
  matches: z.array(
    z.object({
      address: addressText(),
      use: z.literal("pod"),
      ...{ node: text, pod: text, uid: text, network: text, interface: text, ifname: text, containerId: text },
      ...{ since: text, until: text, reboot: z.optional(z.boolean()) },
    }),
  ),
});

export interface PastQuestion {
  query: Query;
  window: Window;
  /** The nodes to ask, as they were typed. */
  nodes?: string[];
}

export function askNodes(
  access: Access,
  { query, window, nodes }: PastQuestion,
): Promise<Answer & { failure?: string }> {
  return withCluster(access, async (list, store) => {
    const agents = await findAgents(list, store);
    const asked = nodes ? agents.named(nodes) : await likelyNodes(agents, list, query);
    const notes =
      nodes || asked.length === agents.nodes.length
        ? []
        : ["only the nodes that have its block now were asked; --node asks others"];
    const what = query.type === "range" ? String(query.prefix) : keyOf(query);
    let unanswered = 0;
    const answers = await forEachNode(asked, (node) =>
      agents.ask(node, ["whois", "--history", what], answerSchema).catch((error) => {
        unanswered++;
        notes.push(`node ${node} was not asked: ${messageOf(error)}`);
        return { matches: [] };
      }),
    );
    // The window is applied here, so that "90m" means one time for all nodes.
    const matches = answers.flatMap((answer) => heldDuring(answer.matches, window));
    matches.sort((a, b) => (a.until ?? "9").localeCompare(b.until ?? "9", "en"));
    if (matches.length > 0) return { matches, notes };
    if (unanswered > 0 || asked.length === 0)
      return { matches, notes, failure: "no node that answered remembers such a holder" };
    return { matches, notes: [...notes, "no node remembers such a holder"] };
  });
}

async function likelyNodes({ nodes }: Agents, list: List, query: Query): Promise<string[]> {
  if (nodes.length <= MAX_ASKED) return nodes;
  if (query.type !== "range")
    throw new UsageError(`the cluster has over ${MAX_ASKED} nodes; give an address, or --node`);
  const blocks = (await list(BLOCKS, readBlock)).items.filter(({ cidr }) => cidr.overlaps(query.prefix));
  const holders = new Set(blocks.map(({ node }) => node));
  return nodes.filter((node) => holders.has(node));
}
