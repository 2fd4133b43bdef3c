import { existsSync } from "node:fs";
import { join } from "node:path";
import { withLock } from "@podwire/shared/system/lock";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import { StoreError } from "../index.ts";
import { makeFolder, readJson, writeJson } from "./files.ts";

const FORMAT = 1;
const marker = z.object({ format: z.int() });

/** Makes the store if there is none. */
export async function prepare(root: string): Promise<void> {
  const path = join(root, "store.json");
  try {
    makeFolder(root);
    await withLock(root, () => existsSync(path) || writeJson(path, { format: FORMAT }));
  } catch (cause) {
    throw new StoreError("unavailable", `cannot keep a store in ${root}: ${messageOf(cause)}`, { cause });
  }
  await locked(root, () => undefined);
}

/** Runs `action` alone in the store. The format is checked each time, so that a vanished store never reads as empty. */
export async function locked<T>(root: string, action: () => T): Promise<T> {
  try {
    return await withLock(root, () => {
      checkFormat(join(root, "store.json"));
      return action();
    });
  } catch (cause) {
    if (cause instanceof StoreError) throw cause;
    throw new StoreError("unavailable", `cannot use the store in ${root}: ${messageOf(cause)}`, { cause });
  }
}

function checkFormat(path: string): void {
  let format: number;
  try {
    format = marker.parse(readJson(path)).format;
  } catch (cause) {
    const state = existsSync(path) ? "damaged" : "gone";
    throw new Error(`${path} is ${state}; if the rest is intact, write {"format":${FORMAT}} to it`, { cause });
  }
  if (format !== FORMAT) {
    throw new Error(`it has format ${format} and this podwire reads ${FORMAT}; run the version that wrote it`);
  }
}
