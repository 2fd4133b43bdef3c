import { podLinkName } from "@podwire/shared/contracts/marks";
import * as z from "zod/mini";
import type { Call } from "../protocol/call.ts";
import { anyCase, field, validate } from "../protocol/input.ts";
import type { Details } from "../store/record.ts";
import type { OpenStore } from "./open-store.ts";

/** The specification and libcni have differed on the name. */
const KEYS = ["cni.dev/valid-attachments", "cni.dev/attachments"];

/** Frees what the runtime does not list. With no list, it frees only the attachments that are evidently dead. */
export async function gc(call: Call, open: OpenStore): Promise<undefined> {
  const { network, store } = open(call);
  const valid = readValidAttachments(call);
  const kept = new Set(valid?.map(({ containerID, ifname }) => podLinkName(network.name, containerID, ifname)));

  const stale = await store.transaction((transaction) => {
    transaction.recover();
    if (!valid) transaction.collect();
    const unlisted = valid ? [...transaction.entries.allocations.keys()].filter((key) => !kept.has(key)) : [];
    return unlisted.filter((key) => !isNewerThanCall(transaction.detailsOf(key)));
  });
  // One attachment that will not go must not keep the others.
  const failures: unknown[] = [];
  for (const key of stale) await store.release(key).catch((error: unknown) => failures.push(error));
  if (failures.length > 0) throw failures[0];
}

/**
 * Null is no list. CRI-O sends it to every network but its default one, even where that one delegates to podwire or
 * another runtime has containers.
 */
export function readValidAttachments({ input }: Call): { containerID: string; ifname: string }[] | undefined {
  const given = KEYS.filter((key) => field(input, key) !== undefined);
  const list = z.array(anyCase({ containerID: z.string(), ifname: z.string() }));
  return given.length > 0 ? given.flatMap((key) => validate(list, field(input, key), key)) : undefined;
}

/** The runtime made its list before it started this process, so the list says nothing of a later ADD. */
export function isNewerThanCall(details: Details | undefined): boolean {
  const age = Date.now() - Date.parse(details?.since ?? "");
  return age >= 0 && age < process.uptime() * 1000;
}
