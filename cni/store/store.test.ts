import { existsSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { expect, test } from "vitest";
import { testScope } from "../../test/support/index.ts";
import { AddressStore } from "./store.ts";

const KEY = "pw0123456789ab";

test("a release whose store is removed while it waits for the lock succeeds, and makes no store", async () => {
  const liveness = { list: () => [], isDead: () => false, dismantle() {} };
  const store = new AddressStore({ name: "pods", stateDir: testScope().tempDir() }, liveness);
  const root = dirname(store.directory);
  const { releasing } = await store.transaction((transaction) => {
    transaction.put({ key: KEY, addresses: ["10.1.0.2"], details: {} });
    const releasing = store.release(KEY);
    rmSync(root, { recursive: true });
    return { releasing };
  });
  await releasing;
  expect(existsSync(root)).toBe(false);
});
