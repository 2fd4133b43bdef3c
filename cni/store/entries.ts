// The store's facts are in its file names, so that one directory read gives them all, each change is one atomic
// operation, and a file that has lost its content has lost no address:
//   <key>@<addresses>          an allocation; the key is the name of its veth
//   free-<time>@<addresses>    addresses that were freed at that time
//   flush-<time>@<addresses>   freed addresses that may still have conntrack entries
//   wait-<time>-<key>@<pool>   an ADD that is waiting for a block
import { isPodLink } from "@podwire/shared/contracts/marks";

/** The ages of a wait marker: a waiting ADD renews it at the first, so one of the second was left by a killed ADD. */
export const MARKER_MS = { renewed: 10_000, abandoned: 15_000 };

/** A store's parsed file names. Addresses are in their canonical text. */
export interface Entries {
  allocations: Map<string, string[]>;
  freed: { file: string; at: number; addresses: string[] }[];
  waiting: { file: string; at: number; key: string; pool: string }[];
}

/** `Entries` plus the pending conntrack flushes, which only the store itself acts on. */
export interface Listing extends Entries {
  unflushed: { file: string; addresses: string[] }[];
}

/** What choosing an address needs to know. */
export interface Usage {
  taken: Set<string>;
  freedAt: Map<string, number>;
}

export const allocationFile = (key: string, addresses: string[]): string => `${key}@${addresses.join(",")}`;
export const freedFile = (at: number, addresses: string[]): string => `free-${at}@${addresses.join(",")}`;
export const unflushedFile = (at: number, addresses: string[]): string => `flush-${at}@${addresses.join(",")}`;
export const waitingFile = (at: number, key: string, pool: string): string => `wait-${at}-${key}@${pool}`;

export function parseEntries(files: string[]): Listing {
  const entries: Listing = { allocations: new Map(), freed: [], unflushed: [], waiting: [] };
  for (const file of files) {
    const split = file.indexOf("@");
    const head = file.slice(0, Math.max(split, 0));
    const tail = file.slice(split + 1);
    if (isPodLink(head)) {
      entries.allocations.set(head, tail.split(","));
    } else if (head.startsWith("free-")) {
      entries.freed.push({ file, at: Number(head.slice(5)) || 0, addresses: tail.split(",") });
    } else if (head.startsWith("flush-")) {
      entries.unflushed.push({ file, addresses: tail.split(",") });
    } else if (head.startsWith("wait-")) {
      const [, at, key = ""] = head.split("-");
      entries.waiting.push({ file, at: Number(at) || 0, key, pool: tail });
    }
  }
  return entries;
}

export function usageOf({ allocations, freed }: Entries): Usage {
  const freedAt = new Map<string, number>();
  for (const { at, addresses } of freed) {
    for (const address of addresses) freedAt.set(address, Math.max(at, freedAt.get(address) ?? 0));
  }
  return { taken: new Set([...allocations.values()].flat()), freedAt };
}
