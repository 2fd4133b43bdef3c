import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { testScope } from "../../../test/support/index.ts";
import { openStore } from "../../runtime/open-store.ts";
import { withCluster } from "./listing.ts";
import { readSnapshot } from "./snapshot.ts";

test("a damaged Network is named, and not just left out", async () => {
  const root = testScope().tempDir();
  await openStore(`dir:${root}`, {});
  mkdirSync(join(root, "networks.podwire.io"));
  writeFileSync(join(root, "networks.podwire.io/blue.json"), "{");
  const { unreadable } = await withCluster({ store: `dir:${root}` }, readSnapshot);
  expect(unreadable).toEqual([{ kind: "Network", name: "blue", reason: expect.stringContaining("is damaged") }]);
});
