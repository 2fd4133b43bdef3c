// A real API server and no kubelets. The controller and the agents have only the rights that the manifests give them.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import { addEchoPod, allReach, deviceTo, reaches } from "../../lab/cluster/lab.ts";
import { type AgentHost, type AgentPod, agentHost } from "../../support/agent.ts";
import {
  addTable,
  callPlugin,
  ECHO_PORT,
  echoServer,
  eventually,
  Namespace,
  nft,
  PODWIRE,
  suiteScope,
} from "../../support/index.ts";
import { type ControlPlane, MANIFESTS, startControlPlane, tools } from "../harness/index.ts";
import { story } from "../harness/story.ts";

const reference = await tools("plugins");
const scope = suiteScope();
let plane: ControlPlane;
let nodes: AgentHost[];
let pods: AgentPod[];
/** A node whose connections to the API server go silent before the others join, and the table that does it. */
let deaf: { node: AgentHost; table: string };

async function addNode(name: string): Promise<AgentHost> {
  const host = await plane.addBareNode(name);
  const KUBECONFIG = await plane.serviceAccountKubeconfig("podwire-agent", { node: name });
  const node = agentHost(scope, host, [], { KUBECONFIG });
  await node.startAgent("--mode=direct");
  return node;
}

beforeAll(async () => {
  plane = await startControlPlane(scope, { dualStack: true });
  await plane.kubectl(["apply", "-k", MANIFESTS]);
  await plane.kubectl(["wait", "--for=condition=Established", "crd", "--all"]);
  const KUBECONFIG = await plane.serviceAccountKubeconfig("podwire-controller");
  plane.namespace.start([PODWIRE, "controller", "--cluster-cidr=10.244.0.0/16,fd00:10:244::/56"], {
    env: { KUBECONFIG },
  });

  const node = await addNode("deaf");
  const sockets = await node.namespace.run(["ss", "-Htn", "state", "established", "dport", "6443"]);
  const ports = [...sockets.matchAll(/:(\d+) +\S+:6443/g)].map(([, port]) => port);
  const silence = `chain silence { type filter hook input priority 0; tcp sport 6443 tcp dport { ${ports} } counter drop; }`;
  deaf = { node, table: await addTable(scope, node.namespace, silence) };

  nodes = await Promise.all(["node-1", "node-2"].map(addNode));
  pods = await Promise.all(nodes.map((node) => addEchoPod(node, `on-${node.name}`)));
});

test("kubectl get node -o yaml shows the lease, from which the node's pods have their addresses", async () => {
  for (const [i, { name }] of nodes.entries()) {
    await eventually(async () => {
      const { metadata, status } = parse(await plane.kubectl(["get", "node", name, "-o", "yaml"]));
      const [ipv4, ipv6] = pods[i].addresses;
      expect(metadata.annotations["podwire.io/pod-cidrs"]).toBe(
        `${ipv4.replace(/2$/, "0/24")},${ipv6.replace(/2$/, "/64")}`,
      );
      expect(status.conditions).toMatchObject([{ type: "NetworkUnavailable", status: "False" }]);
    });
  }
});

async function exchangeBy(device: string): Promise<void> {
  for (const [i, node] of nodes.entries()) {
    for (const to of pods[1 - i].addresses) await eventually(async () => expect(await deviceTo(node, to)).toBe(device));
  }
  await allReach(pods, { protocol: "udp" });
  await allReach(pods, { protocol: "tcp", size: 100_000 });
}

/** In mode direct, pods on different nodes exchange TCP and UDP over IPv4 and IPv6. */
async function exchangeDirectly() {
  await exchangeBy("eth0");
}

/** In mode vxlan, they do so through the tunnel. */
async function switchToVxlan() {
  await Promise.all(
    nodes.map((node) =>
      node
        .agent()
        .stop()
        .then(() => node.startAgent("--mode=vxlan")),
    ),
  );
  await exchangeBy("pw-vxlan");
}

/** A node's InternalIP changes, and its peers update their FDB entries. */
async function changeInternalIp() {
  const [{ name, namespace, addresses }, moved] = [nodes[1], "192.0.2.99"];
  namespace.sysctl("ipv4/conf/eth0/promote_secondaries", 1);
  await namespace.ip(`address add ${moved}/24 dev eth0`);
  const status = { addresses: [moved, addresses[1]].map((address) => ({ type: "InternalIP", address })) };
  await plane.kubectl([
    "patch",
    "node",
    name,
    "--subresource=status",
    "--type=merge",
    "-p",
    JSON.stringify({ status }),
  ]);
  await eventually(async () => expect(await nodes[0].namespace.run(["bridge", "fdb"])).toContain(`dst ${moved} `));
  await namespace.ip(`address delete ${addresses[0]}/24 dev eth0`);
  await exchangeBy("pw-vxlan");
}

/** A watch goes silent and nodes join; it times out, resumes, and their routes are added. */
async function resumeSilentWatch() {
  const pod = await addEchoPod(deaf.node, "on-deaf");
  await eventually(async () => expect(await deviceTo(deaf.node, pods[0].addresses[0])).toBe("pw-vxlan"), 90_000);
  await allReach([pod, pods[0]]);
  expect(await nft(deaf.node.namespace, `list table inet ${deaf.table}`)).toMatch(/packets [1-9]/);
}

story("pods stay connected as nodes switch from direct to vxlan and change address, and after a silent watch", [
  exchangeDirectly,
  switchToVxlan,
  changeInternalIp,
  resumeSilentWatch,
]);

test("the reference tuning, bandwidth and portmap plugins chain after podwire", async () => {
  const [node, pod] = [nodes[0], await Namespace.create(scope, "chained")];
  const { name, cniVersion } = JSON.parse(readFileSync(node.conflist, "utf8"));
  const chain = [
    { type: "tuning", dataDir: scope.tempDir(), sysctl: { "net.core.somaxconn": "77" } },
    { type: "bandwidth", ingressRate: 80_000_000, ingressBurst: 8_000_000 },
    {
      type: "portmap",
      runtimeConfig: { portMappings: [{ hostPort: 8080, containerPort: ECHO_PORT, protocol: "tcp" }] },
    },
  ];
  let prevResult = (await node.call("ADD", pod, "chained")).output;
  async function call(verb: string, plugin: { type: string }) {
    const config = { ...plugin, name, cniVersion, prevResult };
    const outcome = await callPlugin(node.namespace, verb, config, { pod, executable: join(reference, plugin.type) });
    expect(outcome, outcome.stdout).toMatchObject({ exitCode: 0 });
    return outcome.output;
  }
  for (const plugin of chain) prevResult = await call("ADD", plugin);
  await echoServer(pod);
  expect(pod.sysctl("core/somaxconn")).toBe("77");
  expect(await node.namespace.run(["tc", "qdisc", "show", "dev", prevResult.interfaces[0].name])).toContain(
    "rate 80Mbit",
  );
  for (const [family, client] of ["192.0.2.1", "2001:db8::1"].entries()) {
    await reaches(plane.namespace, node.addresses[family], client, { port: 8080 });
  }
  for (const plugin of chain.toReversed()) await call("DEL", plugin);
  expect((await node.call("DEL", pod, "chained")).exitCode).toBe(0);
});
