import { beforeAll, expect, test } from "vitest";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import { echoServer, eventually, probe, suiteScope } from "../../support/index.ts";
import { type Lab, startLab } from "./lab.ts";

// a and b share a link, and c is beyond the router.
const scope = suiteScope();
let lab: Lab;
let nodes: AgentHost[];
let pods: AgentPod[];

beforeAll(async () => {
  lab = await startLab(scope);
  nodes = await Promise.all([lab.startNode("a"), lab.startNode("b"), lab.startNode("c", { link: 2 })]);
  pods = await Promise.all(nodes.map((node) => node.addPod(`on-${node.name}`)));
  for (const namespace of [...pods, ...nodes.map((node) => node.namespace), lab.outside.namespace]) {
    await echoServer(namespace);
  }
});

test.for([0, 1])("only what leaves the cluster is masqueraded (family %i)", async (family) => {
  for (const [i, from] of pods.entries()) {
    const own = from.addresses[family];
    for (const [j, to] of pods.entries()) {
      await eventually(async () => expect(await probe(from, "tcp", to.addresses[family])).toBe(own));
      expect(await probe(from, "udp", to.addresses[family])).toBe(own);
      await eventually(async () => expect(await probe(from, "tcp", nodes[j].addresses[family])).toBe(own));
      if (i === j) continue;
      expect(await probe(nodes[i].namespace, "tcp", to.addresses[family])).toBe(nodes[i].addresses[family]);
    }
    expect(await probe(from, "tcp", lab.outside.addresses[family])).toBe(nodes[i].addresses[family]);
  }
});

test("a peer on the link gets a direct route, and any other the tunnel", async () => {
  const device = async (pod: AgentPod) => (await nodes[0].namespace.ipJson(`route get ${pod.addresses[0]}`))[0].dev;
  expect([await device(pods[1]), await device(pods[2])]).toEqual(["eth0", "pw-vxlan"]);
});
