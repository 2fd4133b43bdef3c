// IP forwarding, which takes host-wide sysctls. It records what they were, for `podwire cleanup`.

import { decodeJson } from "@podwire/cni";
import type { Family } from "@podwire/shared/ip";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import { applySysctls, forwardingChanges, readSysctl, type Sysctls } from "@podwire/shared/system/sysctl";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Kind } from "./kind.ts";

const path = z.string().check(z.regex(/^ipv[46](\/(?!\.\.)[^/]+)+$/));
const recordSchema = z.object({ version: z.literal(1), found: z.record(path, z.string()) });

/** The record of the earlier values. It is in the store of this boot, since a reboot resets the sysctls too. */
const fileIn = (storeDirectory: string): string => `${storeDirectory}/sysctls.json`;

const SWITCHES = { 4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding" };

/** A change for each family, so that one which the kernel lacks stops no other. */
export const forwarding: Kind = ({ sysctlDir, recordDir }, desired) =>
  [...new Set(desired.flatMap((state) => state.forwarding ?? []))]
    .filter((family) => readSysctl(sysctlDir, SWITCHES[family]) !== "1")
    .map((family) => ({
      kind: "sysctl",
      state: "different",
      object: `IPv${family} forwarding`,
      advice: "the kernel needs each family of the pools, and sysctlDir must be writable",
      remedy: () => enableForwarding(sysctlDir, recordDir, family),
    }));

function enableForwarding(sysctlDir: string, storeDirectory: string, family: Family): void {
  try {
    const changes = forwardingChanges(sysctlDir, [family]);
    // Changing ip_forward resets accept_redirects.
    const touched = [...Object.keys(changes), ...(family === 4 ? ["ipv4/conf/all/accept_redirects"] : [])];
    const now = Object.fromEntries(touched.map((name) => [name, readSysctl(sysctlDir, name)]));
    const found = { ...now, ...foundSysctls(storeDirectory) };
    try {
      writeIfChanged(fileIn(storeDirectory), `${JSON.stringify({ version: 1, found })}\n`);
    } finally {
      // Traffic matters more than the record.
      applySysctls(sysctlDir, changes);
    }
  } catch (cause) {
    throw new Error(`cannot turn on forwarding: ${messageOf(cause)}`, { cause });
  }
}

export function foundSysctls(storeDirectory: string): Sysctls {
  return decodeJson(recordSchema, readIfPresent(fileIn(storeDirectory)) ?? "")?.found ?? {};
}
