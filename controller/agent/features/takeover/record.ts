// The node's phase, on disk. It is beside the stores, not in one: a converted node stays so over a reboot.

import { mkdirSync, rmSync } from "node:fs";
import { decodeJson } from "@podwire/cni";
import { prefixText } from "@podwire/shared/contracts/schemas";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import * as z from "zod/mini";
import { flannelSchema } from "../../../api/flannel.ts";
import { PHASES } from "../../../api/takeover.ts";

export const RECORD_FILE = "takeover.json";

/** The name of flannel's network, as its manifest and k3s have it. */
export const DEFAULT_NETWORK = "cbr0";
/** What is safe in a path. The CNI specification asks the same of a network's name. */
export const FILE_NAME = /^[a-z\d][\w.-]{0,200}$/i;

const fileName = z.string().check(z.regex(FILE_NAME));

const recordSchema = z.object({
  version: z.literal(1),
  phase: z.literal(PHASES),
  /** The phase whose steps have begun. */
  next: z.optional(z.literal(PHASES)),
  flannel: flannelSchema,
  /** The node's podCIDRs that flannel served. */
  subnets: z.array(prefixText()),
  network: fileName,
  /** flannel's config, for a hand-back. */
  conflist: z.optional(z.object({ name: fileName, text: z.string() })),
  /** The uplinks whose strict rp_filter is loose until the migration ends, with their own setting. */
  loosened: z.optional(z.array(z.object({ link: fileName, was: z.string() }))),
});

export type TakeoverRecord = z.output<typeof recordSchema>;

/** Undefined where there is none, or it is damaged. The node's report then stands in. */
export function readRecord(stateDir: string): TakeoverRecord | undefined {
  return decodeJson(recordSchema, readIfPresent(`${stateDir}/${RECORD_FILE}`) ?? "");
}

export function writeRecord(stateDir: string, record: TakeoverRecord | undefined): void {
  const path = `${stateDir}/${RECORD_FILE}`;
  mkdirSync(stateDir, { recursive: true, mode: 0o700 });
  if (record) writeIfChanged(path, `${JSON.stringify(record)}\n`, { flush: true });
  else rmSync(path, { force: true });
}
