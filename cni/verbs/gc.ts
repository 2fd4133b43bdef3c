import { podLinkName } from "@podwire/shared/contracts/marks";
import * as z from "zod/mini";
import type { Call } from "../protocol/call.ts";
import { anyCase, field, validate } from "../protocol/input.ts";
import type { Details } from "../store/record.ts";
import type { Transaction } from "../store/store.ts";
import type { OpenStore } from "./open-store.ts";

/** The config keys that list the valid attachments. The specification and libcni have differed on the name. */
const KEYS = ["cni.dev/valid-attachments", "cni.dev/attachments"];

/** Frees what the runtime does not list. With no list, it frees only the attachments that are evidently dead. */
export async function gc(call: Call, open: OpenStore): Promise<undefined> {
  const { network, store } = open(call);
  const valid = readValidAttachments(call);
  const kept = valid && new Set(valid.map(({ containerID, ifname }) => podLinkName(network.name, containerID, ifname)));
  const stale = await store.transaction((transaction) => findGarbage(transaction, kept && ((key) => !kept.has(key))));
  await finishAll(stale.map((key) => () => store.release(key)));
}

/** The keys of the allocations that `isUnlisted` picks. With no such test it frees the dead ones, and gives none. */
export function findGarbage(
  transaction: Transaction,
  isUnlisted: ((key: string, details: Details | undefined) => boolean) | undefined,
): string[] {
  transaction.recover();
  if (!isUnlisted) transaction.collect();
  return [...transaction.entries.allocations.keys()].filter((key) => {
    const details = transaction.detailsOf(key);
    return isUnlisted?.(key, details) && !isNewerThanCall(details);
  });
}

/** Runs every job in turn, even after one fails, and then throws the first failure. */
export async function finishAll(jobs: (() => Promise<unknown>)[]): Promise<void> {
  const failures: unknown[] = [];
  for (const job of jobs) await job().catch((error: unknown) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}

/**
 * The runtime's list of valid attachments. Null counts as no list: CRI-O sends it to every network but its default one,
 * even where that one delegates to podwire or another runtime has containers.
 */
export function readValidAttachments({ input }: Call): { containerID: string; ifname: string }[] | undefined {
  const given = KEYS.filter((key) => field(input, key) !== undefined);
  const list = z.array(anyCase({ containerID: z.string(), ifname: z.string() }));
  return given.length > 0 ? given.flatMap((key) => validate(list, field(input, key), key)) : undefined;
}

/** Whether an allocation is newer than this process, and so than the runtime's list, which cannot cover it. */
function isNewerThanCall(details: Details | undefined): boolean {
  const age = Date.now() - Date.parse(details?.since ?? "");
  return age >= 0 && age < process.uptime() * 1000;
}
