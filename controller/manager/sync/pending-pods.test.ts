import { expect, test } from "vitest";
import { withUnheard } from "./pending-pods.ts";

const KEY = "shop/db-0";
const pod = (uid: string, node?: string) => ({ namespace: "shop", name: "db-0", uid, node });

test("a pod that was seen Pending counts until the list of all pods has caught up with it, and no longer", () => {
  const seen = new Map([[KEY, pod("new", "b")]]);
  const known = (listed?: object) => withUnheard(new Map(listed ? [[KEY, listed]] : []), seen).get(KEY);
  for (const stale of [undefined, pod("old", "a"), pod("new")]) expect(known(stale)).toEqual(pod("new", "b"));
  expect(known({ ...pod("new", "b"), running: ["10.0.0.2"] })).toHaveProperty("running");
  expect(known()).toBeUndefined();
});
