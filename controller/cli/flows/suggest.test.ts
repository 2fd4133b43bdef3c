import { expect, test } from "vitest";
import { suggest } from "./suggest.ts";

const pod = (key: string, labels: object) => ({ address: `10.244.0.${key.length}`, pod: key, labels });
const flow = (direction, from, to, port, protocol = "TCP") => ({ direction, from, to, port, protocol });
const isForPods = (address: string) => address.startsWith("10.244.");
const api = pod("shop/api-7f9-x", { app: "shop", tier: "api", "pod-template-hash": "7f9", version: "v2" });

test("replicas share a policy, peers with the same ports a rule, and addresses a prefix", () => {
  const web = (name: string) => pod(name, { app: "web", "statefulset.kubernetes.io/pod-name": name });
  const dns = pod("kube-system/coredns-1", { "k8s-app": "kube-dns" });
  const { policies, notes } = suggest(
    [
      flow("ingress", web("shop/web-0"), api, 8080),
      flow("ingress", web("shop/web-10"), { ...api, pod: "shop/api-7f9-y" }, 8080),
      ...["192.0.2.4", "192.0.2.5"].map((address) => flow("ingress", { address }, api, 8080)),
      flow("egress", api, dns, 53, "UDP"),
      ...[9000, 9001, 9003].map((port) => flow("egress", api, { address: "2001:db8::1" }, port)),
    ],
    isForPods,
  );
  expect(notes).toEqual([]);
  expect(policies).toHaveLength(1);
  expect(policies[0].metadata).toEqual({ namespace: "shop", name: expect.stringMatching(/^allow-shop-api-\w{6}$/) });
  expect(policies[0].spec).toEqual({
    podSelector: { matchLabels: { app: "shop", tier: "api" } },
    policyTypes: ["Ingress", "Egress"],
    ingress: [
      {
        from: [{ podSelector: { matchLabels: { app: "web" } } }, { ipBlock: { cidr: "192.0.2.4/31" } }],
        ports: [{ protocol: "TCP", port: 8080 }],
      },
    ],
    egress: [
      {
        to: [{ ipBlock: { cidr: "2001:db8::1/128" } }],
        ports: [
          { protocol: "TCP", port: 9000, endPort: 9001 },
          { protocol: "TCP", port: 9003 },
        ],
      },
      {
        to: [
          {
            namespaceSelector: { matchLabels: { "kubernetes.io/metadata.name": "kube-system" } },
            podSelector: { matchLabels: { "k8s-app": "kube-dns" } },
          },
        ],
        ports: [{ protocol: "UDP", port: 53 }],
      },
    ],
  });
});

test("a later suggestion has another name, so applying it takes nothing away", () => {
  const nameFor = (port: number) =>
    suggest([flow("ingress", { address: "192.0.2.1" }, api, port)], isForPods).policies[0].metadata.name;
  expect(nameFor(80)).toBe(nameFor(80));
  expect(nameFor(80)).not.toBe(nameFor(81));
});

test.each([
  [flow("ingress", pod("shop/job", { "job-name": "x" }), api, 80), /shop\/job has no lasting label/],
  [flow("ingress", { address: "10.244.9.9" }, api, 80), /10.244.9.9 is gone/],
  [flow("egress", api, { address: "192.0.2.1" }, undefined, "ICMP"), /cannot name ICMP/],
])("what no rule could name is left out with a note, and widens nothing", (seen, note) => {
  expect(suggest([seen], isForPods)).toEqual({ policies: [], notes: [expect.stringMatching(note)] });
});
