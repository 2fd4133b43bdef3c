// What an agent says about Networks, in an annotation of its own Node. It lists each that has left a trace on the node.
import { decodeJson } from "@podwire/cni";
import { isPodLink } from "@podwire/shared/contracts/marks";
import { FIRST_NUMBER, LAST_NUMBER } from "@podwire/shared/contracts/network-marks";
import { addressText } from "@podwire/shared/contracts/schemas";
import * as z from "zod/mini";
import type { Node } from "./node.ts";
import { isSame } from "./parse.ts";
import { reportSchema } from "./report.ts";

const entrySchema = z.extend(z.pick(reportSchema, { blocks: true, want: true, released: true }), {
  name: z.string(),
  number: z.int().check(z.gte(FIRST_NUMBER), z.lte(LAST_NUMBER)),
  /** Whether the node takes part, and so should hold blocks. */
  member: z.boolean(),
  attachments: z.int().check(z.gte(0)),
  /** On a wire: the attachments that hold an end, with its first address, and then those that wait for one. */
  ends: z.array(z.object({ key: z.string().check(z.refine(isPodLink)), address: z.optional(addressText()) })),
  /** What keeps the node from serving the network as it should. */
  problem: z.optional(z.string()),
});
const schema = z.object({ version: z.literal(1), networks: z.array(entrySchema) });

export type NetworkReport = z.output<typeof entrySchema>;

/** Formats the annotation's value. Null removes the annotation. */
export const formatNetworkReports = (networks: NetworkReport[]): string | null =>
  networks.length > 0 ? JSON.stringify({ version: 1, networks }) : null;

const known = new WeakMap<Node, NetworkReport[]>();

/** Parses a node's Network reports. An invalid annotation counts as empty. The node's agent then writes it again. */
export function networkReportsOf(node: Node): NetworkReport[] {
  const text = node.networkReport;
  return text ? known.getOrInsertComputed(node, () => decodeJson(schema, text)?.networks ?? []) : [];
}

/** Whether the two differ, at most, in figures that nothing waits for. A Network's first and last attachment count. */
export function isSameButForUsage(a: NetworkReport[], b: NetworkReport[]): boolean {
  const withoutUsage = (entry: NetworkReport): object => {
    return { ...entry, attachments: entry.attachments > 0, blocks: entry.blocks.map(({ cidr }) => cidr) };
  };
  return isSame(a.map(withoutUsage), b.map(withoutUsage));
}
