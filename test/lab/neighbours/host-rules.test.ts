// Rules and settings of the host, and of the network around it, under which the host's own traffic works.
import { once } from "node:events";
import { createInterface } from "node:readline";
import { VNI } from "@podwire/shared/contracts/marks";
import { beforeAll, describe, expect, test } from "vitest";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import {
  addTable,
  ECHO_PORT,
  echoServer,
  eventually,
  Namespace,
  nft,
  probe,
  suiteScope,
  testScope,
  veth,
} from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { addEchoPod, allReach, reaches, startThree, type Three } from "../cluster/lab.ts";

// Node a reaches b on its link, and c through the tunnel. Each test undoes its changes.
const scope = suiteScope();
let lab: Three;

beforeAll(async () => {
  lab = await startThree(scope);
});

describe.for([
  { name: "IPv4", family: 0, ip: "ip", service: "10.96.0.10" },
  { name: "IPv6", family: 1, ip: "ip6", service: "fd00:96::10" },
])("$name", ({ family, ip, service }) => {
  test("a stateless firewall admits answers only to ephemeral ports, and every connection of a pod works", async () => {
    const [[a], [pod], outside] = [lab.nodes, lab.pods, lab.outside.addresses[family]];
    const acl = `iifname "out" ${ip} daddr ${a.addresses[family]} tcp dport < 32768 drop`;
    await addTable(testScope(), lab.router, `chain acl { type filter hook forward priority 0; ${acl}; }`);
    for (const from of [a.namespace, pod]) {
      const outcomes = await Promise.allSettled(Array.from({ length: 40 }, () => probe(from, "tcp", outside)));
      expect(outcomes.filter(({ status }) => status === "rejected").length).toBe(0);
    }
  });

  test("a segment from outside the TCP window does not make the node reset a pod's connection", async () => {
    const { namespace: server, addresses } = lab.outside;
    for (const from of [lab.nodes[0].namespace, lab.pods[0]]) {
      const socket = connectTcp(from.path, addresses[family], ECHO_PORT);
      testScope().defer(() => socket.destroy());
      await once(socket, "connect");
      let outcome = "";
      createInterface({ input: socket })
        .on("line", (line) => (outcome = line.split(" ")[1]))
        .on("error", (error) => (outcome = error.message));
      // Whatever the window is, one of these lies far ahead of it.
      for (const sequence of [0, 2 ** 31]) {
        const stray = `tcp sport ${ECHO_PORT} tcp flags & psh == psh counter tcp sequence set ${sequence}`;
        const table = await addTable(
          testScope(),
          server,
          `chain out { type filter hook output priority 0; ${stray}; }`,
        );
        socket.write(`${sequence}\n`);
        await eventually(async () => expect(await nft(server, `list table inet ${table}`)).toMatch(/packets [1-9]/));
        await nft(server, `flush table inet ${table}`);
        await eventually(() => expect(outcome).toBe(String(sequence)));
      }
    }
  });

  test("under a firewall's strict reverse-path filter, a node and a tunnelled peer's pods reach each other", async () => {
    const [[a, , c], [pod]] = [lab.nodes, lab.pods];
    // NixOS has such a rule for both families, and firewalld for IPv6.
    await addTable(
      testScope(),
      a.namespace,
      `chain rpfilter { type filter hook prerouting priority mangle + 10
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept; fib saddr . mark . iif oif missing drop; }`,
    );
    await reaches(c.namespace, a.addresses[family], c.addresses[family]);
    await allReach(lab.pods);
    await reaches(c.namespace, pod.addresses[family], c.addresses[family]);
    await reaches(pod, c.addresses[family], pod.addresses[family]);
  });

  test("a node whose way to Services is a second NIC reaches a Service's pods on other nodes", async () => {
    const [a] = lab.nodes;
    const [own, gateway] = [2, 1].map((host) => (family ? `fd00:30::${host}` : `172.30.0.${host}`));
    const end = (namespace: Namespace, address: string) => {
      return { namespace, name: "public", addresses: [`${address}/${family ? 64 : 24}`] };
    };
    await veth(end(a.namespace, own), end(await Namespace.create(testScope(), "provider"), gateway));
    testScope().defer(() => a.namespace.ip("link delete public"));
    await a.namespace.ip(`route add ${service} via ${gateway}`);
    // kube-proxy masquerades these only if it has a clusterCIDR.
    const toPod = (i: number) =>
      `${ip} daddr ${service} tcp dport ${8000 + i} dnat ${ip} to ${family ? `[${lab.pods[i].addresses[1]}]` : lab.pods[i].addresses[0]}:${ECHO_PORT}`;
    const rules = [0, 1, 2].map(toPod).join("; ");
    await addTable(testScope(), a.namespace, `chain out { type nat hook output priority -100; ${rules}; }`);
    for (const port of [8000, 8001, 8002]) await probe(a.namespace, "tcp", service, { port });
  });

  test("the host masquerades all that leaves its subnet, and doctor names the pods that this hides", async () => {
    const [a] = lab.nodes;
    const rule = `fib daddr type != local ${ip} daddr != ${family ? "fd00:1::/64" : "192.168.1.0/24"} masquerade`;
    await addTable(testScope(), a.namespace, `chain post { type nat hook postrouting priority srcnat; ${rule}; }`);
    testScope().defer(() => a.namespace.run(["conntrack", "-F"]));
    const [from, to] = [lab.pods[0], lab.pods[2]].map(({ addresses }) => addresses[family]);
    expect(await probe(lab.pods[0], "tcp", to)).not.toBe(from);
    expect((await podwireJson(a, "doctor")).findings).toMatchObject([
      { check: "source-nat", problem: expect.stringContaining(`${from} to ${to}`) },
    ]);
  });
});

test("a host firewall opens the tunnel's port to new connections only, and doctor's remedy lets pods talk", async () => {
  const [[a], [near, , far]] = [lab.nodes, lab.pods];
  const table = await addTable(
    testScope(),
    a.namespace,
    `chain input { type filter hook input priority filter
      ct state established,related accept; meta l4proto { icmp, icmpv6 } accept; iif lo accept; iifname "pw*" accept
      ct state new udp dport 4789 accept; reject with icmpx admin-prohibited; }`,
  );
  await expect(probe(far, "tcp", near.addresses[0], { timeoutMs: 500 })).rejects.toThrow();
  expect((await podwireJson(a, "doctor")).findings).toContainEqual(
    expect.objectContaining({ check: "peers", remedy: expect.stringContaining("no condition on their state") }),
  );
  await nft(a.namespace, `insert rule inet ${table} input udp dport 4789 accept`);
  await allReach([near, far]);
});

test("pods that are the nodes of a nested cluster run its tunnel between them", async () => {
  const ends = [lab.pods[0], lab.pods[2]];
  const link = (vni: number) => `guest${vni}`;
  // The first is another network's, and the second podwire's own.
  for (const [subnet, vni] of [4096, VNI].entries()) {
    for (const [i, pod] of ends.entries()) {
      await pod.ip(
        `link add ${link(vni)} type vxlan id ${vni} dstport 4789 remote ${ends[1 - i].addresses[0]} dev eth0`,
        `address add 172.31.${subnet}.${i + 1}/24 dev ${link(vni)}`,
        `link set ${link(vni)} up`,
      );
      testScope().defer(() => pod.ip(`link delete ${link(vni)}`));
    }
    await reaches(ends[0], `172.31.${subnet}.2`, `172.31.${subnet}.1`);
  }
});

test("a node is its neighbour's gateway to another site, and forwards their tunnel", async () => {
  const [a, b, c] = lab.nodes;
  for (const name of ["ipv4/conf/all/send_redirects", "ipv4/conf/eth0/send_redirects"]) {
    const before = a.namespace.sysctl(name);
    a.namespace.sysctl(name, 0);
    testScope().defer(() => a.namespace.sysctl(name, before));
  }
  for (const [from, to] of [
    [b.namespace, c],
    [lab.router, b],
  ] as const) {
    const route = `${to.addresses[0]} via ${a.addresses[0]}`;
    await from.ip(`route add ${route}`);
    testScope().defer(() => from.ip(`route delete ${route}`));
  }
  await reaches(b.namespace, c.addresses[0], b.addresses[0]);
  await allReach(lab.pods);
});

test("a pod has hostPort 53, and the node's stub resolver on 127.0.0.53 still gets the node's queries", async () => {
  const [a] = lab.nodes;
  const resolver = await echoServer(a.namespace, 53);
  testScope().defer(resolver.close);
  const query = () => probe(a.namespace, "tcp", "127.0.0.53", { port: 53 });
  expect(await query()).toBe("127.0.0.1");
  const portMappings = [{ hostPort: 53, containerPort: ECHO_PORT, protocol: "tcp" }];
  const pod = await addEchoPod(a, "dns", { runtimeConfig: { portMappings } });
  testScope().defer(pod.del);
  await eventually(async () => (await probe(a.namespace, "tcp", "127.0.0.1", { port: 53 })) !== "127.0.0.1");
  // The pod would see its gateway.
  expect(await query()).toBe("127.0.0.1");
});

test("the host forwards only on the links that it names, and podwire's links forward too", async () => {
  const node = await lab.addNode("hardened", { link: 2 });
  node.namespace.sysctl("ipv4/ip_forward", 1);
  node.namespace.sysctl("ipv4/conf/default/forwarding", 0);
  await node.startAgent();
  const pod = await addEchoPod(node, "on-hardened");
  await allReach([pod, lab.pods[0], lab.pods[2]]);
});
