import { UsageError } from "../../config/usage-error.ts";
import { missing } from "../../store/names.ts";
import { printLines } from "../output/index.ts";
import { entryNamed } from "./catalogue.ts";
import { type Flags, retrying, withStore } from "./connect.ts";
import { readObjects, titleOf } from "./files.ts";

/** Runs `podwire delete`. Nothing is deleted unless every object exists and may go. */
export async function deleteObjects(
  kindName: string | undefined,
  names: string[],
  files: string[],
  flags: Flags,
): Promise<void> {
  if (files.length > 0 ? kindName !== undefined : names.length === 0) {
    throw new UsageError("give a kind and at least one name, or else --file");
  }
  const targets = kindName
    ? [...new Set(names)].map((name) => ({ entry: entryNamed(kindName), object: { metadata: { name } } }))
    : readObjects(files);
  await withStore(flags, "delete", async (store) => {
    for (const target of targets) {
      const { name } = target.object.metadata;
      if (!(await store.get(target.entry.kind, { name }))) throw missing(target.entry.kind, { name });
      const reason = await target.entry.whyKept?.(store, name);
      if (reason) throw new Error(`${titleOf(target)} is not deleted: ${reason}`);
    }
    for (const target of targets) {
      const [{ kind }, { name }] = [target.entry, target.object.metadata];
      await retrying(async () => {
        const stored = await store.get(kind, { name });
        if (stored) await store.delete(kind, { name }, stored.metadata.resourceVersion ?? "");
      });
      await printLines([`${titleOf(target)} deleted`]);
    }
  });
}
