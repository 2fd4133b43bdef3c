// A store outlives an upgrade, so every release must read what the first one wrote. Add samples; never change one.
import { expect, test } from "vitest";
import type { Store } from "../../controller/store/index.ts";
import { listAll } from "../../controller/store/list.ts";
import samples from "./format-v1.json" with { type: "json" };

type Sample = (typeof samples)[number];

/** An empty store, and its content as another program sees it. */
interface Backend {
  store: Store;
  put(sample: Sample, text: string): unknown;
  read(sample: Sample): string | Promise<string>;
}

export function formatContract(open: () => Promise<Backend>) {
  test("a store of the first format reads whole, and is written the same way", async () => {
    const { store, put, read } = await open();
    for (const sample of samples) {
      const { apiVersion, kind, metadata } = sample.object;
      const known = { apiVersion, kind, plural: sample.file.split(/[./]/)[0] };
      await put(sample, JSON.stringify(sample.object));
      const found = await store.get(known, metadata);
      expect(found).toMatchObject(sample.object);
      expect(await listAll(store, known)).toContainEqual(found);

      const labelled = { ...sample.object, metadata: { ...metadata, labels: { new: "yes" } } };
      await store.replace(known, { ...labelled, metadata: { ...found.metadata, ...labelled.metadata } });
      const written = JSON.parse(await read(sample));
      expect({ ...written, metadata: { ...written.metadata, resourceVersion: undefined } }).toEqual(labelled);
    }
  });
}
