// Who held which address on this node: a line for each allocation that has ended. Whoever frees an address writes the
// line, under the store's lock, so the history is whole with no agent running, and it outlives the boot.
import { appendFileSync, mkdirSync, readdirSync, renameSync, statSync } from "node:fs";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { allocationFile, parseEntries } from "./entries.ts";
import { type StoreId, shortName } from "./layout.ts";
import { decodeDetails } from "./record.ts";
import type { Allocation } from "./store.ts";

/** The size limit of each of a network's two history files. */
export const HISTORY_LIMIT_BYTES = 4 * 2 ** 20;

export const historyDirectory = (stateDir: string): string => `${stateDir}/history`;

/** The allocations in the store's directory for one boot, read without its lock. */
export function allocationsIn(directory: string): Allocation[] {
  const files = unless(["ENOENT", "ENOTDIR"], () => readdirSync(directory)) ?? [];
  return [...parseEntries(files).allocations].map(([key, addresses]) => {
    const details = decodeDetails(readIfPresent(`${directory}/${allocationFile(key, addresses)}`) ?? "");
    return { key, addresses, details: details ?? {} };
  });
}

export function bootTime(): number {
  return Date.now() - process.getBuiltinModule("node:os").uptime() * 1000;
}

export class History {
  readonly #directory: string;
  readonly #path: string;

  constructor({ stateDir, name }: StoreId) {
    this.#directory = historyDirectory(stateDir);
    this.#path = `${this.#directory}/${shortName(name)}.jsonl`;
  }

  record(allocation: Allocation, until: number): void {
    this.#append(() => [lineOf(allocation, until)]);
  }

  /** Records what the directory of an earlier boot still holds. Those pods had gone by the time this boot began. */
  recordBoot(directory: string): void {
    this.#append(() => allocationsIn(directory).map((allocation) => lineOf(allocation, bootTime(), true)));
  }

  #append(makeLines: () => string[]): void {
    try {
      const text = makeLines().join("");
      if (!text) return;
      const size = statSync(this.#path, { throwIfNoEntry: false })?.size;
      if (size === undefined) mkdirSync(this.#directory, { recursive: true, mode: 0o700 });
      else if (size + Buffer.byteLength(text) > HISTORY_LIMIT_BYTES) renameSync(this.#path, `${this.#path}.1`);
      appendFileSync(this.#path, text);
    } catch (error) {
      // Only report it: an address must be freed even on a full disk.
      console.error(`podwire could not write to its history: ${messageOf(error)}`);
    }
  }
}

/** One history line. The line break comes first, so that a line cut short by a power loss does not spoil the next. */
function lineOf({ key, addresses, details }: Allocation, until: number, reboot?: true): string {
  const { containerId, ifname, pod, since } = details;
  const holder = { containerId, ifname, pod, since };
  return `\n${JSON.stringify({ version: 1, key, addresses, details: holder, until: new Date(until), reboot })}`;
}
