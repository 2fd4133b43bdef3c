// What the fast path has changed on the host, so that it can be undone.
import { decodeJson } from "@podwire/cni";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import * as z from "zod/mini";

const recordSchema = z.object({
  version: z.literal(1),
  /** The values that it found. */
  sysctls: z.record(z.string().check(z.regex(/^netfilter\/\w+$/)), z.string()),
  /** The host's links to which it gave a clsact qdisc. */
  qdiscs: z.array(z.string()),
});

export type HostRecord = z.infer<typeof recordSchema>;

/** It is in the store of this boot, since a reboot undoes it all. */
export const recordFile = (storeDirectory: string): string => `${storeDirectory}/fast-path.json`;

export const readRecord = (file: string): HostRecord =>
  decodeJson(recordSchema, readIfPresent(file) ?? "") ?? { version: 1, sysctls: {}, qdiscs: [] };

export function writeRecord(file: string, record: HostRecord): void {
  writeIfChanged(file, `${JSON.stringify(record)}\n`);
}
