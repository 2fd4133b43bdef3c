import { expect, test } from "vitest";
import { readClusterPolicy } from "../../../../api/policy/cluster-policy.ts";
import { guardsOf } from "./guards.ts";

const tenant = (name?: string) => ({
  namespaces: name ? { matchLabels: { tenant: name } } : { matchExpressions: [{ key: "tenant", operator: "Exists" }] },
});
const EVERY_POD = { namespaces: {} };

/** What a new pod of tenant a meets on its way to a policy's subject. Each rule is a policy of its own. */
function actionsOf(...rules: [tier: string, action: string, peer: object][]): string[] {
  const policies = rules.map(([tier, action, peer], priority) =>
    readClusterPolicy({
      metadata: { name: "p" },
      spec: { tier, priority, subject: tenant("b"), ingress: [{ action, from: [peer] }] },
    }),
  );
  return guardsOf(policies, { namespace: "a" }, () => ({ tenant: "a" })).egress.map(({ action }) => action);
}

test("a rule that other nodes apply without knowing the pod, or that does not name it, needs no guard", () => {
  expect(
    actionsOf(["Admin", "Accept", tenant("a")], ["Admin", "Deny", tenant("c")], ["Admin", "Deny", EVERY_POD]),
  ).toEqual([]);
});

test("an Accept or a Pass before a Deny lets the pod go", () => {
  for (const action of ["Accept", "Pass"]) {
    expect(actionsOf(["Admin", action, tenant("a")], ["Admin", "Deny", tenant()])).toEqual(["Pass", "Deny"]);
  }
});

test("a Pass does not let it go where missing that would gain it something", () => {
  expect(actionsOf(["Admin", "Pass", tenant("a")], ["Admin", "Accept", EVERY_POD])).toEqual(["Deny"]);
  expect(actionsOf(["Admin", "Pass", tenant("a")], ["Baseline", "Deny", tenant()])).toEqual(["Deny", "Deny"]);
  expect(actionsOf(["Admin", "Pass", EVERY_POD], ["Baseline", "Deny", tenant()])).toEqual(["Deny"]);
});
