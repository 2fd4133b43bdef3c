import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { POOLS } from "../../api/index.ts";
import { isOfNetwork } from "../../api/network-number.ts";
import type { StoredObject } from "../../api/object.ts";
import { blaming } from "../../config/usage-error.ts";
import type { Store } from "../../store/index.ts";
import { isRecord } from "../../store/semantics.ts";
import { printLines } from "../output/index.ts";
import { type Flags, retrying, withStore } from "./connect.ts";
import { readObjects, titleOf, type Written } from "./files.ts";
import { validate } from "./validate.ts";

/** podwire's own annotations on an object, which a file neither sets nor removes. */
const OWN_ANNOTATIONS: string[] = [
  ANNOTATION.podCidrs,
  ANNOTATION.report,
  ANNOTATION.networkReport,
  ANNOTATION.configured,
];

/** Runs `podwire apply`. Nothing is written unless every object is valid, alone and against the one it replaces. */
export async function applyFiles(files: string[], flags: Flags): Promise<void> {
  const { derived = [], own = [] } = Object.groupBy(readObjects(files), (written) =>
    isDerived(written) ? "derived" : "own",
  );
  const objects = own.map((written) => ({
    ...written,
    object: blaming(`${written.place}: ${titleOf(written)}`, () => validate(written)),
  }));
  await withStore(flags, "apply", async (store) => {
    for (const written of objects) merged(written, await store.get(written.entry.kind, written.object.metadata));
    await printLines(derived.map((written) => `${titleOf(written)} left to the controller`));
    for (const written of objects) {
      await printLines([`${titleOf(written)} ${await retrying(() => write(store, written))}`]);
    }
  });
}

/** A Network's pool, as `get` exports it. */
function isDerived({ entry, object: { metadata } }: Written): boolean {
  return entry.kind === POOLS && isOfNetwork(metadata) && metadata.annotations?.[ANNOTATION.configured] !== undefined;
}

async function write(store: Store, written: Written): Promise<string> {
  const { kind } = written.entry;
  const old = await store.get(kind, written.object.metadata);
  if (!old) return store.create(kind, merged(written)).then(() => "created");
  const { metadata } = await store.replace(kind, merged(written, old));
  return metadata.resourceVersion === old.metadata.resourceVersion ? "unchanged" : "configured";
}

function merged(written: Written, old?: StoredObject): StoredObject {
  const { entry, object, place } = written;
  const notes = [
    ...Object.entries(object.metadata.annotations ?? {}).filter(([key]) => !OWN_ANNOTATIONS.includes(key)),
    ...Object.entries(old?.metadata.annotations ?? {}).filter(([key]) => OWN_ANNOTATIONS.includes(key)),
  ];
  const annotations = notes.length > 0 ? Object.fromEntries(notes) : undefined;
  const spec = blaming(`${place}: ${titleOf(written)}`, () =>
    entry.revise && isRecord(object.spec) && isRecord(old?.spec) ? entry.revise(object.spec, old.spec) : object.spec,
  );
  return { metadata: { ...old?.metadata, ...object.metadata, annotations }, spec };
}
