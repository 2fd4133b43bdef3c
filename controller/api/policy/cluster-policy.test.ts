import { expect, test } from "vitest";
import { byPrecedence, readClusterPolicy } from "./cluster-policy.ts";

const read = (spec: object, name = "p") =>
  readClusterPolicy({ metadata: { name }, spec: { tier: "Admin", priority: 1, subject: { namespaces: {} }, ...spec } });

test.each([
  ["a peer from a newer CRD", { to: [{}] }, "give exactly one of"],
  ["a domain name", { to: [{ networks: ["192.0.2.0/24"] }, { domainNames: ["example.com"] }] }, "domain names"],
  ["a protocol from a newer CRD", { to: [{ namespaces: {} }], protocols: [{}] }, "give exactly one of"],
  ["a field from a newer CRD", { to: [{ namespaces: {} }], when: "never" }, '"when"'],
  ["a misspelt operator", { to: [{ nodes: { matchExpressions: [{ key: "a", operator: "exists" }] } }] }, "operator"],
])("%s makes an Accept match nothing, and a Deny or a Pass deny everything", (_, rule, cause) => {
  const sound = { action: "Accept", to: [{ namespaces: {} }] };
  const { rules, problems } = read({
    egress: [...["Accept", "Deny", "Pass"].map((action) => ({ action, ...rule })), sound],
  });
  const nothing = { anyone: false, anyPod: false, selectors: [], addresses: undefined, nodes: [] };
  const everything = { action: "Deny", anyone: true, ports: undefined };
  expect(rules.egress).toMatchObject([nothing, everything, everything, { action: "Accept", anyPod: true }]);
  expect(problems).toEqual(
    ["0] matches nothing", "1] denies everything", "2] denies everything"].map((text) => expect.stringContaining(text)),
  );
  expect(problems[0]).toContain(cause);
});

test("a policy whose subject is unknown has no effect, and says so", () => {
  const policy = read({ subject: {}, ingress: [{ action: "Deny", from: [{ namespaces: {} }] }] });
  expect(policy).toMatchObject({
    rules: { ingress: [] },
    problems: [expect.stringMatching(/^it has no effect: spec.subject/)],
  });
});

test("tiers come before priorities, and names settle ties", () => {
  const policies = [
    read({ tier: "Baseline", priority: 0 }, "a"),
    read({ priority: 10 }, "c"),
    read({ priority: 10 }, "b"),
    read({ priority: 9 }, "d"),
  ];
  expect(policies.sort(byPrecedence).map(({ name }) => name)).toEqual(["d", "b", "c", "a"]);
});
