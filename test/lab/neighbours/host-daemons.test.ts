// What other software and the host's own configuration do to the links, ports and tables that podwire uses.

import { beforeAll, expect, test } from "vitest";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import {
  addTable,
  ECHO_PORT,
  echoServer,
  eventually,
  probe,
  run,
  suiteScope,
  testScope,
  veth,
} from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { addEchoPod, allReach, reaches, startThree, type Three } from "../cluster/lab.ts";
import { DENY_ALL, putPolicy, remove, startPod } from "../policy/objects.ts";

// Node a reaches b on its link, and c through the tunnel. Each test undoes its changes to these three.
const scope = suiteScope();
let lab: Three;

beforeAll(async () => {
  lab = await startThree(scope);
});

test("another VXLAN link on the tunnel's port carries its own traffic", async () => {
  const [a] = lab.nodes;
  const ends = [a, lab.outside];
  for (const [i, { namespace, addresses }] of ends.entries()) {
    await namespace.ip(
      `link add other type vxlan id 4096 dstport 4789 local ${addresses[0]} remote ${ends[1 - i].addresses[0]}`,
      `address add 172.30.0.${i + 1}/24 dev other`,
      "link set other up",
    );
    testScope().defer(() => namespace.ip("link delete other"));
  }
  await reaches(lab.outside.namespace, "172.30.0.1", "172.30.0.2");
  await allReach(lab.pods);
});

test("a DHCP client gives the tunnel and a veth link-local addresses, and the agent restarts", async () => {
  const [a, , c] = lab.nodes;
  for (const [i, link] of ["pw-vxlan", lab.pods[0].veth].entries()) {
    const address = `169.254.7.${i + 1}/16 dev ${link}`;
    await a.namespace.ip(`address add ${address} scope link`);
    testScope().defer(() => a.namespace.ip(`address delete ${address}`));
  }
  await a.agent().stop();
  await a.startAgent();
  await allReach(lab.pods);
  for (const family of [0, 1]) {
    await reaches(a.namespace, lab.pods[2].addresses[family], a.addresses[family]);
    await reaches(lab.pods[0], c.addresses[family], lab.pods[0].addresses[family]);
    // As a kubelet's probe does.
    await probe(a.namespace, "tcp", lab.pods[0].addresses[family]);
  }
});

test("udev replaces every MAC that the kernel chose at random, and pods keep their traffic", async () => {
  const { namespace } = lab.nodes[0];
  const NET_ADDR_RANDOM = "1";
  await namespace.ip("link add unclaimed type bridge");
  testScope().defer(() => namespace.ip("link delete unclaimed"));
  const replaced: string[] = [];
  for (const [i, link] of ["unclaimed", "pw-vxlan", lab.pods[0].veth].entries()) {
    // Unlike nsenter, this mounts the namespace's own sysfs.
    const origin = await run(["ip", "netns", "exec", namespace.name, "cat", `/sys/class/net/${link}/addr_assign_type`]);
    if (origin !== NET_ADDR_RANDOM) continue;
    await namespace.ip(`link set ${link} address 02:00:00:00:07:0${i}`);
    replaced.push(link);
  }
  expect(replaced).toEqual(["unclaimed"]);
  await allReach(lab.pods);
});

test("a node-local DNS cache, whose traffic is untracked, answers a pod that denies all ingress", async () => {
  const [a] = lab.nodes;
  const [cache, port] = ["169.254.20.10", 53];
  await a.namespace.ip(`address add ${cache}/32 dev lo`);
  testScope().defer(() => a.namespace.ip(`address delete ${cache}/32 dev lo`));
  const server = await echoServer(a.namespace, port);
  testScope().defer(server.close);
  await addTable(
    testScope(),
    a.namespace,
    `chain pre { type filter hook prerouting priority raw; ip daddr ${cache} th dport ${port} notrack; }
    chain out { type filter hook output priority raw; ip saddr ${cache} th sport ${port} notrack; }`,
  );
  const egress = [{ to: [{ ipBlock: { cidr: `${cache}/32` } }], ports: [{ protocol: "TCP", port }] }];
  await putPolicy(lab.store, "locked", "dns-only", { ...DENY_ALL, egress });
  testScope().defer(() => remove(lab.store, NETWORK_POLICIES, "locked", "dns-only"));
  const pod = await startPod(lab.store, a, "locked", "client");
  testScope().defer(pod.del);
  await eventually(() => expect(probe(pod, "tcp", cache, { timeoutMs: 300 })).rejects.toThrow(/no answer/));
  await reaches(pod, cache, pod.addresses[0], { port });
});

test("doctor names the rule that the portmap plugin left for a hostPort, and its remedy works", async () => {
  const node = await lab.addNode("migrated");
  const iptables = (rule: string) => node.namespace.run(["iptables-nft", "-t", "nat", ...rule.split(" ")]);
  await iptables("-N CNI-HOSTPORT-DNAT");
  await iptables("-A PREROUTING -m addrtype --dst-type LOCAL -j CNI-HOSTPORT-DNAT");
  await iptables("-A CNI-HOSTPORT-DNAT -p tcp --dport 8080 -j DNAT --to-destination 10.42.0.9:80");
  await node.startAgent();
  const portMappings = [{ hostPort: 8080, containerPort: ECHO_PORT, protocol: "tcp" }];
  await addEchoPod(node, "ingress", { runtimeConfig: { portMappings } });
  await expect(
    probe(lab.outside.namespace, "tcp", node.addresses[0], { port: 8080, timeoutMs: 300 }),
  ).rejects.toThrow();
  const { problem, remedy } = (await podwireJson(node, "doctor")).findings.find(({ check }) => check === "host-ports");
  expect(problem).toContain("port 8080 to 10.42.0.9");
  await iptables(remedy.split("iptables -t nat ")[1]);
  await reaches(lab.outside.namespace, node.addresses[0], lab.outside.addresses[0], { port: 8080 });
});

test("a node has a second NIC in its peer's subnet, so the tunnel's two directions take different ways", async () => {
  const [a, , c] = lab.nodes;
  await veth({ namespace: lab.router, name: "leg" }, { namespace: c.namespace, name: "eth1" });
  testScope().defer(() => c.namespace.ip("link delete eth1"));
  await lab.router.ip("link set leg master br1");
  const rpFilter = c.namespace.sysctl("ipv4/conf/eth0/rp_filter");
  testScope().defer(() => c.namespace.sysctl("ipv4/conf/eth0/rp_filter", rpFilter));
  // Loose, as systemd sets it. A strict filter would part the two hosts themselves.
  c.namespace.sysctl("ipv4/conf/eth0/rp_filter", 2);
  await c.namespace.ip("address add 192.168.1.200/24 dev eth1", "address add fd00:1::200/64 dev eth1 nodad");
  await c.agent().stop();
  await c.startAgent();
  await allReach(lab.pods);
  for (const family of [0, 1]) {
    await reaches(lab.pods[2], a.addresses[family], lab.pods[2].addresses[family]);
    await reaches(c.namespace, lab.pods[0].addresses[family], c.addresses[family]);
  }
});

test("the default route has a smaller MTU than its link, and the router drops larger packets", async () => {
  const node = await lab.addNode("jumbo");
  await node.namespace.ip(
    "route change default via 192.168.1.1 dev eth0 mtu 1400",
    "route change default via fd00:1::1 dev eth0 mtu 1400",
  );
  await addTable(
    testScope(),
    lab.router,
    `chain narrow { type filter hook prerouting priority -500
      ip saddr ${node.addresses[0]} meta length > 1400 drop; ip6 saddr ${node.addresses[1]} meta length > 1400 drop; }`,
  );
  await node.startAgent();
  const pod = await addEchoPod(node, "behind-narrow-route");
  // Or packets would cross the veths as large, unsegmented ones.
  for (const from of [pod, node.namespace]) await from.ip("link set eth0 gso_max_segs 1");
  const large = { size: 4000, timeoutMs: 2000 };
  for (const family of [0, 1]) {
    await reaches(node.namespace, lab.outside.addresses[family], node.addresses[family], large);
    await reaches(pod, lab.outside.addresses[family], node.addresses[family], large);
    await reaches(pod, lab.pods[2].addresses[family], pod.addresses[family], large);
  }
});
