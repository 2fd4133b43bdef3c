// What an agent tells the controller, in an annotation of its own Node: the only object that it may write.

import { prefixText } from "@podwire/shared/contracts/schemas";
import * as z from "zod/mini";
import { parse } from "./parse.ts";
import { MODES, nodeAddressesSchema } from "./peer.ts";

const LIMIT_CHARACTERS = 128 * 1024;
const count = z.int().check(z.gte(0));

export const reportSchema = z.object({
  version: z.literal(1),
  addresses: nodeAddressesSchema,
  mode: z.literal(MODES),
  /** The blocks that the node holds, with the addresses in use in each. A block that was lost is leased again. */
  blocks: z.array(z.object({ cidr: prefixText(), used: count })),
  /** How many blocks it should have in all, where that is more than it has. */
  want: z.array(z.object({ pool: z.string(), family: z.literal([4, 6]), blocks: count })),
  /** Leases that it has given back, and will never use again. */
  released: z.array(z.string()),
});

export type Report = z.output<typeof reportSchema>;

export function parseReport(text: string): Report {
  if (text.length > LIMIT_CHARACTERS) throw new Error(`it is longer than ${LIMIT_CHARACTERS} characters`);
  return parse(reportSchema, JSON.parse(text));
}
