import { beforeAll, describe, expect, test } from "vitest";
import type { AgentHost, AgentPod } from "../../support/agent.ts";
import {
  ECHO_PORT,
  echoServer,
  eventually,
  listenUdp,
  probe,
  sendUdp,
  suiteScope,
  testScope,
} from "../../support/index.ts";
import { addEchoPod, reaches, startThree, type Three } from "./lab.ts";

const SECOND = ["192.168.1.200", "fd00:1::200"];
const scope = suiteScope();
let lab: Three;
let a: AgentHost;
let server: AgentPod;

/** In containerd's spelling. */
const mapping = (HostPort: number, Protocol: string, HostIP = "", ContainerPort = ECHO_PORT) => {
  return { HostPort, ContainerPort, Protocol, HostIP };
};
const publishing = (...portMappings: object[]) => ({ runtimeConfig: { portMappings } });

beforeAll(async () => {
  lab = await startThree(scope);
  [a] = lab.nodes;
  for (const { namespace } of lab.nodes) namespace.sysctl("ipv4/conf/all/rp_filter", 1);
  await a.namespace.ip(
    `address add ${SECOND[0]}/24 dev eth0`,
    `address add ${SECOND[1]}/64 dev eth0 nodad preferred_lft 0`,
  );
  server = await addServer("server", 8080);
});

/** Publishes `port` on every address, the next on some addresses, and the one after on every IPv4 address. */
function addServer(name: string, port: number): Promise<AgentPod> {
  const bound = [...SECOND, "127.0.0.1"].map((address) => mapping(port + 1, "tcp", address));
  const ports = [mapping(port, "tcp"), mapping(port, "udp"), mapping(port + 2, "tcp", "0.0.0.0"), ...bound];
  return addEchoPod(a, name, publishing(...ports));
}

describe.for([
  { name: "IPv4", family: 0 },
  { name: "IPv6", family: 1 },
])("$name", ({ family }) => {
  test.for(["tcp", "udp"] as const)("%s: a hostPort answers every client, and keeps its address", async (protocol) => {
    const hosts = [lab.outside, ...lab.nodes.slice(1)].map(({ namespace, addresses }) => ({
      from: namespace,
      addresses,
    }));
    for (const { from, addresses } of [...hosts, ...lab.pods.map((pod) => ({ from: pod, addresses: pod.addresses }))]) {
      await reaches(from, a.addresses[family], addresses[family], { protocol, port: 8080 });
    }
    await reaches(a.namespace, a.addresses[family], a.addresses[family], { protocol, port: 8080 });
  });

  test.for(["tcp", "udp"] as const)("%s: a pod calls its own hostPort", async (protocol) => {
    const [{ gateway }] = await server.ipJson(`-${family ? 6 : 4} route show default`);
    await reaches(server, a.addresses[family], gateway, { protocol, port: 8080 });
  });

  test("a hostPort with a hostIP answers at that address only", async () => {
    await reaches(lab.outside.namespace, SECOND[family], lab.outside.addresses[family], { port: 8081 });
    await expect(probe(lab.outside.namespace, "tcp", a.addresses[family], { port: 8081 })).rejects.toThrow(/REFUSED/);
  });

  test("the same port of another host is not captured", async () => {
    const asked = probe(lab.pods[0], "tcp", lab.outside.addresses[family], { port: 8080 });
    await expect(asked).rejects.toThrow(/REFUSED/);
  });
});

test("the hostIP 0.0.0.0 stands for every IPv4 address, and a TCP port takes no UDP", async () => {
  const { namespace, addresses } = lab.outside;
  await reaches(namespace, SECOND[0], addresses[0], { port: 8082 });
  await expect(probe(namespace, "tcp", a.addresses[1], { port: 8082 })).rejects.toThrow(/REFUSED/);
  const heard = listenUdp(a.namespace, 8082);
  await sendUdp(namespace, a.addresses[0], 8082, "for the host");
  await eventually(() => expect(heard).toEqual([`${addresses[0]} for the host`]));
});

test("the node calls a hostPort on localhost, with no host-wide route_localnet", async () => {
  const [{ gateway }] = await server.ipJson("-4 route show default");
  for (const port of [8080, 8081]) await reaches(a.namespace, "127.0.0.1", gateway, { port });
  await reaches(a.namespace, "127.0.0.1", gateway, { port: 8080, protocol: "udp" });
  await expect(probe(a.namespace, "tcp", "::1", { port: 8080 })).rejects.toThrow(/REFUSED/);
  for (const link of ["all", "default", "eth0", lab.pods[0].veth]) {
    expect(a.namespace.sysctl(`ipv4/conf/${link}/route_localnet`)).toBe("0");
  }
});

test("a pod with a hostPort cannot reach the node's loopback", async () => {
  const pod = await a.addPod("curious", publishing(mapping(8083, "tcp")));
  const heard = listenUdp(a.namespace, 7400);
  const [{ gateway }] = await pod.ipJson("-4 route show default");
  pod.sysctl("ipv4/conf/eth0/route_localnet", 1);
  await pod.ip("address flush dev lo", `route add 127.0.0.1 via ${gateway}`);
  for (const address of ["127.0.0.1", gateway]) await sendUdp(pod, address, 7400, address);
  await eventually(() => expect(heard).toEqual([`${pod.addresses[0]} ${gateway}`]));
});

test("a steady UDP flow to a hostPort follows each pod that has it, and then returns to the host", async () => {
  const timer = setInterval(() => {
    for (const address of a.addresses) void sendUdp(lab.outside.namespace, address, 5353, "x", 5353).catch(() => {});
  }, 20);
  testScope().defer(() => clearInterval(timer));
  const hearsBoth = (heard: string[]) => {
    heard.length = 0;
    return eventually(() => expect(new Set(heard)).toEqual(new Set(lab.outside.addresses.map((from) => `${from} x`))));
  };
  const add = async (name: string) => {
    const pod = await a.addPod(name, publishing(mapping(5353, "udp", "", 53)));
    return Object.assign(pod, { heard: listenUdp(pod, 53) });
  };
  const host = listenUdp(a.namespace, 5353);
  await hearsBoth(host);
  const first = await add("first");
  await hearsBoth(first.heard);
  // A new pod may come before the old one has gone.
  const second = await add("second");
  await hearsBoth(second.heard);
  await first.del();

  await a.agent().stop();
  await second.del();
  const third = await add("third");
  await a.startAgent();
  await hearsBoth(third.heard);

  await a.agent().stop();
  await third.del();
  await a.startAgent();
  await hearsBoth(host);
});

test("a hostPort closes with its pod", async () => {
  const pod = await addServer("brief", 9080);
  await reaches(lab.outside.namespace, a.addresses[0], lab.outside.addresses[0], { port: 9080 });
  await echoServer(a.namespace, 9080);
  await pod.del();
  await reaches(lab.outside.namespace, a.addresses[0], lab.outside.addresses[0], { port: 9080 });
  const table = await a.namespace.run(["nft", "list", "table", "inet", "podwire"]);
  for (const address of pod.addresses) expect(table).not.toContain(`${address} `);
});
