import { readdirSync } from "node:fs";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import * as z from "zod/mini";
import { allocationsIn, bootTime, historyDirectory } from "./history.ts";
import { directoriesOf, storesDirectory } from "./layout.ts";
import { decodeJson, detailsSchema } from "./record.ts";
import type { Allocation } from "./store.ts";

/** The shortest valid history line. A failed parse is slow, and a damaged file can hold millions of fragments. */
const MIN_LINE = 80;

/** An allocation of the present or the past. */
export interface AllocationRecord extends Allocation {
  network: string;
  /** When it ended. Absent while it lasts. */
  until?: string;
  /** It ended with a boot, and `until` is when the next began. */
  reboot?: boolean;
}

export interface AllocationRecords {
  /** The past first, each network's in the order in which they ended. */
  all: AllocationRecord[];
  /** Lines of the history that are damaged, or of another version. */
  skipped: number;
}

/**
 * Every network's allocations, and with `past` their history. Undefined where podwire has kept no state. It takes no
 * lock, so it answers even when the lock's holder is frozen.
 */
export function readAllocations(stateDir: string, past: boolean): AllocationRecords | undefined {
  const networks = namesIn(storesDirectory(stateDir));
  const logs = namesIn(historyDirectory(stateDir));
  if (networks.length + logs.length === 0) return undefined;
  // Read the stores first: an allocation enters the history before it leaves its store, so none is missed.
  const stored = networks.flatMap((network) => storedIn(stateDir, network));
  if (!past) return { all: stored.filter(({ until }) => !until), skipped: 0 };
  const logged = [...new Set(logs.flatMap((file) => /^(.+)\.jsonl(?:\.1)?$/.exec(file)?.[1] ?? []))];
  const lines = logged.flatMap((network) => historyOf(stateDir, network));
  const ended = lines.filter((line) => line !== undefined);
  const identity = ({ key, addresses, details }: AllocationRecord): string => `${key} ${addresses} ${details.since}`;
  const known = new Set(ended.filter(({ details }) => details.since).map(identity));
  return {
    all: [...ended, ...stored.filter((record) => !known.has(identity(record)))],
    skipped: lines.length - ended.length,
  };
}

function storedIn(stateDir: string, network: string): AllocationRecord[] {
  const { root, current } = directoriesOf({ stateDir, name: network });
  return namesIn(root).flatMap((boot) => {
    const directory = `${root}/${boot}`;
    const end = directory === current ? {} : { until: new Date(bootTime()).toISOString(), reboot: true };
    return allocationsIn(directory).map((allocation) => ({ ...allocation, network, ...end }));
  });
}

function historyOf(stateDir: string, network: string): (AllocationRecord | undefined)[] {
  const schema = z.object({
    version: z.literal(1),
    key: z.string(),
    addresses: z.array(z.string()),
    details: detailsSchema(),
    until: z.iso.datetime(),
    reboot: z.optional(z.boolean()),
  });
  // Validate before parsing: that stops at the first error, where a parse would describe each of a million.
  const checked = z.pipe(
    z.custom<z.input<typeof schema>>((value) => z.validate(schema, value)),
    schema,
  );
  const path = `${historyDirectory(stateDir)}/${network}.jsonl`;
  const lines = [`${path}.1`, path].flatMap((file) => (readIfPresent(file) ?? "").split("\n")).filter(Boolean);
  return lines.map((line) => {
    const entry = line.length < MIN_LINE ? undefined : decodeJson(checked, line);
    return entry && { ...entry, network };
  });
}

function namesIn(directory: string): string[] {
  return unless(["ENOENT", "ENOTDIR"], () => readdirSync(directory)) ?? [];
}
