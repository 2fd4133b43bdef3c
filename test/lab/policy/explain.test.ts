import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { PODS, SERVICE_CIDRS } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import type { AgentHost } from "../../support/agent.ts";
import { attempt, eventually, PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { type Lab, startLab } from "../cluster/lab.ts";
import { app, DENY_ALL, type LabPod, putPolicy, remove, startPod } from "./objects.ts";

// a and b share a link, and c is beyond the router.
const scope = suiteScope();
let lab: Lab;
let nodes: AgentHost[];
let pods: Record<string, LabPod>;

const explain = (line: string) =>
  attempt([PODWIRE, "explain", ...line.split(" ")], { env: { PODWIRE_STORE: lab.storeSpec } });
const json = async (line: string) => JSON.parse((await explain(`${line} -o json`)).stdout);

beforeAll(async () => {
  lab = await startLab(scope);
  const { store } = lab;
  // One at a time, so that each gets the block that the manual shows.
  nodes = [await lab.startNode("a"), await lab.startNode("b"), await lab.startNode("c", { link: 2 })];
  pods = {
    web: await startPod(store, nodes[0], "shop", "web"),
    client: await startPod(store, nodes[1], "shop", "client"),
    far: await startPod(store, nodes[2], "default", "far"),
  };
  await putPolicy(store, "shop", "default-deny", {});
  await putPolicy(store, "shop", "web", {
    podSelector: app("web"),
    ingress: [
      { from: [{ ipBlock: { cidr: "192.168.9.0/24" } }] },
      { from: [{ podSelector: app("client") }], ports: [{ port: 8080 }] },
    ],
  });
  const pod = (name: string, spec: object) => store.create(PODS, { metadata: { namespace: "default", name }, spec });
  await Promise.all([pod("pending", {}), pod("proxy", { hostNetwork: true })]);
  await store.create(SERVICE_CIDRS, { metadata: { name: "kubernetes" }, spec: { cidrs: ["10.96.0.0/16"] } });
});

test("the manual shows what it prints", async () => {
  const page = readFileSync(new URL("../../../docs/policy.md", import.meta.url), "utf8");
  const examples = [...page.matchAll(/^\$ podwire explain (.*)\n((?:(?!\$ |```).*\n)*)/gm)];
  expect(examples).not.toEqual([]);
  for (const [, line, output] of examples) expect((await explain(line)).stdout).toBe(output.trimEnd());
});

test("the examples in its help run", async () => {
  const lines = (await explain("--help")).stdout.match(/(?<=^ {2}podwire explain ).*/gm) ?? [];
  expect(lines).not.toEqual([]);
  for (const line of lines) expect(await explain(line)).toMatchObject({ exitCode: 0, stderr: "" });
});

test("JSON names the ends, the path and each rule's part", async () => {
  expect(await json("Client WEB -n shop --port 8080 --family 6")).toEqual({
    allowed: true,
    from: { address: pods.client.addresses[1], pod: "shop/client", node: "b" },
    to: { address: pods.web.addresses[1], pod: "shop/web", node: "a" },
    protocol: "TCP",
    port: 8080,
    path: { by: "direct", via: nodes[0].addresses[1] },
    notes: [],
    egress: { allowed: true, reason: "not-isolated", policies: [] },
    ingress: {
      allowed: true,
      reason: "rule",
      policies: [
        { policy: "shop/default-deny", rules: [] },
        { policy: "shop/web", rules: ["other-peers", "allows"] },
      ],
    },
  });
});

test.for([
  ["client", "direct", "eth0"],
  ["far", "vxlan", "pw-vxlan"],
])("the path to %s is %s, as the kernel's is", async ([name, by, device]) => {
  const [address] = pods[name].addresses;
  expect((await json(`shop/web ${address} --port 80`)).path).toEqual({ by, via: pods[name].node.addresses[0] });
  await eventually(async () => (await nodes[0].namespace.ipJson(`route get ${address}`))[0].dev === device);
});

test.for([
  ["shop/web shop/web", 0, "a pod can always reach itself"],
  ["192.168.1.11 shop/web", 0, "a node can always reach its own pods"],
  ["192.168.1.12 shop/web", 1, "192.168.1.12, node b"],
  ["192.168.9.2 shop/web", 0, "allowed by shop/web, spec.ingress[0]"],
  ["far shop/web", 1, "VXLAN to 192.168.1.11"],
] as const)("%s exits with %i", async ([ends, exitCode, text]) => {
  expect(await explain(`${ends} --port 80`)).toMatchObject({ exitCode, stdout: expect.stringContaining(text) });
});

test("an invalid policy is named, and its text cannot drive the terminal", async () => {
  await putPolicy(lab.store, "default", "typo", { ...DENY_ALL, egress: [{ "\u009b2J": [] }] });
  testScope().defer(() => remove(lab.store, NETWORK_POLICIES, "default", "typo"));
  const { exitCode, stdout } = await explain("far 192.168.9.2 --port 80");
  expect(exitCode).toBe(1);
  expect(stdout).toMatch(/default\/typo +spec\.egress +invalid.*unknown field "\\u009b2J"/);
});

test.for([
  ["far nobody --port 80", 2, "there is no pod default/nobody"],
  ["far proxy --port 80", 2, "give the node's address"],
  ["far 010.0.0.1 --port 80", 2, "010.0.0.1"],
  ["far 10.96.0.10 --port 80", 2, "a Service's address"],
  ["192.0.2.1 192.0.2.2 --port 80", 2, "no pod has either address"],
  ["far 192.0.2.1 --port 80 --family 6", 2, "both need an IPv6 address"],
  ["far far", 2, "--port"],
  ["far far --port 65536", 2, "65535"],
  ["far far --port 80 --protocol icmp", 2, "tcp, udp, sctp"],
  ["far 10.244.0.200 --port 80", 3, "no one pod lists it"],
  ["far pending --port 80", 3, "has no address yet"],
  ["far far --port 80 --store dir:/nonexistent", 3, "there is no store"],
] as const)("%s is refused with %i", async ([line, exitCode, text]) => {
  expect(await explain(line)).toEqual({ exitCode, stdout: "", stderr: expect.stringContaining(text) });
});
