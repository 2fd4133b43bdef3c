import { expect, test } from "vitest";
import { readPolicy } from "./network-policy.ts";

const read = (spec: unknown) => readPolicy({ metadata: { namespace: "x", name: "p" }, spec });
const web = { matchLabels: { app: "web" } };

test.each([
  [{}, ["ingress"]],
  [{ egress: [] }, ["ingress"]],
  [{ egress: [{}] }, ["ingress", "egress"]],
  [{ policyTypes: ["Egress"], ingress: [{}] }, ["egress"]],
  [{ policyTypes: [" ingress", "EGRESS"], ingress: null }, ["ingress", "egress"]],
])("%j isolates in %j", (spec, directions) => {
  expect(read(spec).problem).toBeUndefined();
  expect(Object.keys(read(spec).rules)).toEqual(directions);
});

test("ports default to TCP, and a protocol alone is all of its ports", () => {
  const ports = [{ port: 80 }, { protocol: "udp" }, { protocol: "SCTP", port: 5, endPort: 9 }, { port: "web" }];
  expect(read({ ingress: [{ ports }] }).rules.ingress?.[0]?.ports).toEqual([
    { protocol: "TCP", first: 80, last: 80 },
    { protocol: "UDP", first: 0, last: 65535 },
    { protocol: "SCTP", first: 5, last: 9 },
    { protocol: "TCP", name: "web" },
  ]);
});

test("an except narrows only its own block, and host bits are dropped", () => {
  const from = [{ ipBlock: { cidr: "10.0.0.5/24", except: ["10.0.0.0/25"] } }, { ipBlock: { cidr: "10.0.0.8/32" } }];
  expect(read({ ingress: [{ from }] }).rules.ingress?.[0]?.addresses?.toJSON()).toEqual([
    "10.0.0.8/32",
    "10.0.0.128/25",
  ]);
});

test.each([
  [{ _from: [{ podSelector: web }] }, /ingress\[0\]: .*_from/],
  [{ from: [{}] }, /from\[0\]: give either an ipBlock or selectors/],
  [{ from: [{ podSelector: web, ipBlock: { cidr: "10.0.0.0/8" } }] }, /give either/],
  [{ from: [{ podSelector: { matchLabel: {} } }] }, /podSelector: .*matchLabel/],
  [{ from: [{ podSelector: { matchExpressions: [{ key: "a", operator: "NotIn", value: "b" }] } }] }, /need values/],
  [{ from: [{ ipBlock: { cidr: "010.0.0.0/8" } }] }, /ipBlock\.cidr: .*010\.0\.0\.0/],
  [{ from: [{ ipBlock: { cidr: "::ffff:10.0.0.0/104" } }] }, /as an IPv4 range/],
  [{ from: [{ ipBlock: { cidr: "10.0.0.0/8 }; flush ruleset" } }] }, /ipBlock\.cidr/],
  [{ ports: [{ port: 0 }] }, /ports\[0\]\.port: must be at least 1/],
  [{ ports: [{ port: "80" }] }, /a name needs a letter/],
  [{ ports: [{ port: 90, endPort: 80 }] }, /endPort needs/],
  [{ ports: [{ port: "web", endPort: 80 }] }, /endPort needs/],
  [{ ports: [{ protocol: "ICMP" }] }, /expected TCP or UDP or SCTP/],
  [{ ports: Array(1001).fill({}) }, /at most 1000/],
])("a policy with bad rule %# isolates its pods and allows nothing", (rule, problem) => {
  const policy = read({ podSelector: web, policyTypes: ["Ingress"], ingress: [rule, {}] });
  expect(policy.problem).toMatch(problem);
  expect([policy.podSelector, policy.rules]).toEqual([web, { ingress: [] }]);
});

test.each([undefined, "text", { podSelector: { matchExpressions: [{ key: "a", operator: "Gt" }] } }])(
  "the spec %j isolates the whole namespace both ways",
  (spec) => {
    const { podSelector, rules, problem } = read(spec);
    expect([podSelector, rules]).toEqual([{}, { ingress: [], egress: [] }]);
    expect(problem).toMatch(/^spec/);
  },
);
