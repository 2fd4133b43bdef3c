// What runs on the cluster: every feature that stores something, and a path of each kind.
import { expect } from "vitest";
import { ECHO_PORT, echoServer, eventually, Namespace, nft, probe, veth } from "../../support/index.ts";
import type { Build } from "./builds.ts";
import { type Cluster, type Node, type Pod, type PodSpec, TIMEOUT_MS } from "./cluster.ts";
import { awaitPath, type Path } from "./traffic.ts";

/** An echo server outside listens here, and policy keeps web pods from it. */
const DENIED_PORT = 7009;
const HOST_PORT = 8080;
const NODE_PORT = 30080;
const FAMILIES = [0, 1];

const kind = (apiVersion: string, name: string, plural: string) => ({ apiVersion, kind: name, plural });
const NODES = kind("v1", "Node", "nodes");
const POOLS = kind("podwire.io/v1alpha1", "AddressPool", "addresspools");
const ACCOUNTS = kind("v1", "ServiceAccount", "serviceaccounts");
const STATEFUL_SETS = kind("apps/v1", "StatefulSet", "statefulsets");
const POLICIES = kind("networking.k8s.io/v1", "NetworkPolicy", "networkpolicies");

const own = (name: string, type: string, spec: object) => {
  return { apiVersion: "podwire.io/v1alpha1", kind: type, metadata: { name }, spec };
};
const selector = (key: string, value: string) => {
  return { matchLabels: { [key]: value }, matchExpressions: [{ key, operator: "In", values: [value] }] };
};

const OBJECTS = [
  { apiVersion: "v1", kind: "Namespace", metadata: { name: "shop" } },
  {
    apiVersion: "v1",
    kind: "Namespace",
    metadata: { name: "payments", labels: { team: "payments" }, annotations: { "podwire.io/pool": "payments" } },
  },
  own("payments", "AddressPool", {
    ipv4: { cidrs: ["10.247.0.0/20"], blockSize: 26 },
    ipv6: { cidrs: ["fd00:10:247::/112"], blockSize: 120 },
    exclude: ["10.247.0.0/26"],
    namespaceSelector: selector("team", "payments"),
    nodeSelector: selector("site", "lab"),
    priority: 5,
    masquerade: false,
    maxBlocksPerNode: 4,
  }),
  own("fixed", "AddressPool", { ipv4: { cidrs: ["10.249.0.0/24"] }, static: ["10.249.0.0/24"], priority: -1 }),
  own("retired", "AddressPool", { ipv4: { cidrs: ["10.250.0.0/22"] }, priority: -1 }),
  own("blue", "Network", {
    type: "routed",
    pool: { ipv4: "10.80.0.0/16", ipv6: "fd00:80::/64" },
    namespaces: ["shop"],
    podSelector: selector("app", "web"),
  }),
  own("lan", "Network", {
    type: "bridged",
    pool: { ipv4: "10.81.0.0/22", blockSize: 26, exclude: ["10.81.0.0/26"] },
    mtu: 1300,
    gateway: "10.81.0.1",
    routes: [{ to: "198.19.0.0/24", via: "10.81.0.2" }],
    port: { node: "a", interface: "port0" },
  }),
  own("patch", "Network", { type: "wire", pool: { ipv4: "10.82.0.0/30" } }),
];

const PINNED_BLOCK = own("10-244-200-0-24", "AddressBlock", { cidr: "10.244.200.0/24", node: "d", pinned: true });

const HOSTS = ["192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32"];
const ADMITTED = [{ podSelector: { matchLabels: { app: "web" } } }, ...HOSTS.map((cidr) => ({ ipBlock: { cidr } }))];
const ECHO = ["TCP", "UDP"].map((protocol) => ({ protocol, port: ECHO_PORT }));
const WEB_POLICY = {
  metadata: { namespace: "shop", name: "web" },
  spec: {
    podSelector: {},
    policyTypes: ["Ingress", "Egress"],
    ingress: [{ from: ADMITTED, ports: ECHO }],
    egress: [{ to: ADMITTED, ports: ECHO }],
  },
};

/** A pod under policy, with a hostPort. */
const webPodOn = (node: Node, hostPort: number, networks: string): PodSpec => ({
  namespace: "shop",
  labels: { app: "web" },
  annotations: { "podwire.io/networks": networks },
  runtimeConfig: {
    portMappings: [
      { protocol: "udp", hostPort, containerPort: ECHO_PORT },
      { protocol: "tcp", hostPort, containerPort: ECHO_PORT, hostIP: node.addresses[0] },
    ],
  },
});

type End = Namespace & { addresses: string[] };

/** A path for each family. */
function between(name: string, from: End, to: string[], seenAs = from.addresses): Path[] {
  if (to.length === 0 || seenAs.length < to.length) throw new Error(`${name}: an end has no address`);
  return to.map((address, family) => ({ name: `${name} (${address})`, from, to: address, seenAs: seenAs[family] }));
}

const onLink = async (name: string, from: Pod, to: Pod, link: string) =>
  between(name, from, await to.addressesOn(link), await from.addressesOn(link));

const hostOf = ({ namespace, addresses }: Node): End => Object.assign(namespace, { addresses });

export type Workload = Awaited<ReturnType<typeof startWorkload>>;

/**
 * Nodes a and b share a subnet, and route directly. c is beyond the router, and d is annotated: both are reached
 * through the tunnel. Each has a pod `web-NODE`, which policy isolates, and a pod `plain-NODE`, which it keeps out.
 */
export async function startWorkload(cluster: Cluster, build: Build) {
  const { backend, outside, scope, startPod } = cluster;
  await backend.install(build);
  const { store } = backend;
  // Web pods have lan as net1 and blue as net2. Only on Kubernetes does blue's podSelector join them.
  const webPod = (node: Node, hostPort: number) => webPodOn(node, hostPort, store.registersNodes ? "lan" : "lan, blue");
  await cluster.runController(build);
  await eventually(async () => (await store.get(POOLS, { name: "default" })) !== undefined, TIMEOUT_MS);

  const hosts = [await backend.addHost("a"), await backend.addHost("b"), await cluster.addFarHost("c")];
  const annotated = await backend.addHost("d");
  await annotated.namespace.ip("address add 192.0.2.200/32 dev eth0");
  const annotations = { "podwire.io/mode": "vxlan", "podwire.io/mtu": "1400", "podwire.io/endpoint": "192.0.2.200" };
  const behindPort = Object.assign(await Namespace.create(scope, "behind-port"), { addresses: ["10.81.0.2"] });
  await veth(
    { namespace: hosts[0].namespace, name: "port0" },
    { namespace: behindPort, name: "eth0", addresses: ["10.81.0.2/22"] },
  );
  const [a, b, c, d, departed] = await Promise.all([
    ...hosts.map((host) => cluster.addNode(host, build)),
    cluster.addNode(annotated, build, annotations),
    cluster.addNode(await backend.addHost("departed"), build),
  ]);
  const nodes = [a, b, c, d];

  // Its blocks stay quarantined.
  await departed.agent().stop();
  await eventually(async () => {
    const { metadata } = await store.get(NODES, { name: departed.name });
    await store.delete(NODES, metadata, metadata.resourceVersion);
  });

  await backend.create(build, [...OBJECTS, PINNED_BLOCK]);
  for (const namespace of ["shop", "payments"])
    await store.create(ACCOUNTS, { metadata: { namespace, name: "default" } });
  await store.create(POLICIES, WEB_POLICY);
  const template = { metadata: { labels: { app: "db" } }, spec: { containers: [{ name: "main", image: "app" }] } };
  const { metadata: set } = await store.create(STATEFUL_SETS, {
    metadata: { namespace: "default", name: "db" },
    spec: { replicas: 3, selector: { matchLabels: { app: "db" } }, template },
  });
  const stickyPod: PodSpec = {
    labels: { app: "db" },
    annotations: { "podwire.io/sticky": "true" },
    ownerReferences: [{ apiVersion: "apps/v1", kind: "StatefulSet", name: "db", uid: set.uid, controller: true }],
  };

  const web = await Promise.all(nodes.map((node) => startPod(node, `web-${node.name}`, webPod(node, HOST_PORT))));
  const plain = await Promise.all(nodes.map((node) => startPod(node, `plain-${node.name}`)));
  const wired = { annotations: { "podwire.io/networks": "patch" } };
  const [fixed, sticky, parked, payer, retiree, left, right, ended] = await Promise.all([
    startPod(a, "licence", { annotations: { "podwire.io/ip": "10.249.0.10" } }),
    startPod(c, "db-0", stickyPod),
    startPod(d, "db-1", stickyPod),
    startPod(c, "payer", { namespace: "payments" }),
    startPod(d, "retiree", { annotations: { "podwire.io/pool": "retired" } }),
    startPod(a, "left", wired),
    startPod(c, "right", wired),
    startPod(b, "ended", webPod(b, HOST_PORT + 1)),
  ]);
  await Promise.all([parked.delete(), ended.delete()]);
  await eventually(async () => {
    const pool = await store.get(POOLS, { name: "retired" });
    await store.replace(POOLS, { ...pool, spec: { ...pool.spec, state: "Draining" } });
  });
  await echoServer(outside, DENIED_PORT);

  // What kube-proxy makes of a NodePort. Such a connection breaks if the path to its pod moves.
  const backends = [plain[1], plain[2]];
  const forward = backends.map(({ addresses }, index) => `${NODE_PORT + index} : ${addresses[0]} . ${ECHO_PORT}`);
  await nft(
    a.namespace,
    `table ip node-ports {
      chain in { type nat hook prerouting priority dstnat; meta l4proto { tcp, udp } fib daddr type local dnat ip to th dport map { ${forward} }; }
      chain out { type nat hook postrouting priority srcnat; meta l4proto { tcp, udp } ct original proto-dst { ${NODE_PORT}, ${NODE_PORT + 1} } masquerade fully-random; }
    }`,
  );

  const hostPortOf = (node: Node, port: number): Path => {
    return {
      name: `hostPort of ${node.name}`,
      from: outside,
      to: node.addresses[0],
      port,
      seenAs: outside.addresses[0],
    };
  };
  const paths: Path[] = [
    ...nodes.flatMap((node, i) => [
      ...nodes
        .slice(0, i)
        .flatMap((peer, j) => between(`web-${node.name} to web-${peer.name}`, web[i], web[j].addresses)),
      ...between(`web-${node.name} to the outside`, web[i], outside.addresses, node.addresses),
      hostPortOf(node, HOST_PORT),
    ]),
    ...[1, 2].flatMap((i) => [
      ...between(`plain-a to node ${nodes[i].name}`, plain[0], nodes[i].addresses),
      ...between(`node a to plain-${nodes[i].name}`, hostOf(a), plain[i].addresses),
      { name: `NodePort of a to plain-${nodes[i].name}`, from: outside, to: a.addresses[0], port: NODE_PORT + i - 1 },
    ]),
    ...between("to a static address", plain[1], fixed.addresses),
    ...between("to a sticky address", plain[1], sticky.addresses),
    ...between("to a namespace's pool", plain[0], payer.addresses),
    ...between("to a draining pool", plain[0], retiree.addresses),
    ...(await onLink("bridged Network", web[1], web[3], "net1")),
    ...between("bridged Network's port", behindPort, await web[2].addressesOn("net1")),
    ...(await onLink("routed Network", web[0], web[2], "net2")),
    ...(await onLink("wire", left, right, "net1")),
  ];
  const deniedAround = (name: string, pod: Pod, stranger: Pod): Path[] =>
    FAMILIES.flatMap((family) => [
      { name: `denied ingress to ${name}`, from: stranger, to: pod.addresses[family] },
      { name: `denied egress from ${name}`, from: pod, to: outside.addresses[family], port: DENIED_PORT },
    ]);
  const denied = nodes.flatMap((node, i) => deniedAround(`web-${node.name}`, web[i], plain.at(i - 1)));
  // A server that answers nobody would pass for a policy.
  await awaitPath({ name: "the port that policy denies", from: plain[0], to: outside.addresses[0], port: DENIED_PORT });

  let round = 0;
  let visitors: Pod[] = [];
  let stickyAddresses: string[] | undefined;

  /** Starts a web pod on a node, and checks its every path. */
  async function visit(node: Node): Promise<Pod> {
    const [name, port] = [`visitor-${round}-${node.name}`, HOST_PORT + 100 + round];
    const pod = await startPod(node, name, webPod(node, port));
    const far = web[node === c ? 0 : 2];
    await Promise.all(
      [
        ...web.flatMap((peer) => [
          ...between(`from ${name}`, pod, peer.addresses),
          ...between(`to ${name}`, peer, pod.addresses),
        ]),
        ...between(`${name} to the outside`, pod, outside.addresses, node.addresses),
        ...(await onLink(`${name} on lan`, pod, far, "net1")),
        ...(await onLink(`${name} on blue`, pod, far, "net2")),
        hostPortOf(node, port),
      ].map(awaitPath),
    );
    const refusals = deniedAround(name, pod, plain[0]).map(({ name, from, to, port = ECHO_PORT }) =>
      expect(probe(from, "udp", to, { port, timeoutMs: 300 }), name).rejects.toThrow("no answer"),
    );
    await Promise.all(refusals);
    expect((await pod.ipJson("link show eth0"))[0].mtu).toBe(node === d ? 1400 : 1450);
    return pod;
  }

  /** Starts a pod whose address follows it, and checks that every node reaches it. */
  async function claim(node: Node, name: string, spec: PodSpec): Promise<Pod> {
    const pod = await startPod(node, name, spec);
    await Promise.all(
      plain.flatMap((peer) => between(`to ${name} on ${node.name}`, peer, pod.addresses)).map(awaitPath),
    );
    return pod;
  }

  return {
    a,
    b,
    c,
    d,
    /** Add a node that joins. */
    nodes,
    web,
    paths,
    denied,

    /** Deletes the last round's pods, and starts one on each node. A static and a sticky address move to other nodes. */
    async churn(): Promise<Pod[]> {
      await Promise.all(visitors.splice(0).map((pod) => pod.delete()));
      const [here, there] = [++round, round + 1].map((turn) => nodes[turn % nodes.length]);
      visitors = await Promise.all([
        claim(here, "db-2", stickyPod),
        claim(there, `static-${round}`, { annotations: { "podwire.io/ip": "10.249.0.11" } }),
        ...nodes.map(visit),
      ]);
      stickyAddresses ??= visitors[0].addresses;
      expect([visitors[0].addresses, visitors[1].addresses]).toEqual([stickyAddresses, ["10.249.0.11"]]);
      return visitors.slice(2);
    },

    /** The StatefulSet's pod that ended on the release comes back, to the addresses that were parked for it. */
    async unpark(): Promise<void> {
      expect((await claim(b, "db-1", stickyPod)).addresses).toEqual(parked.addresses);
    },
  };
}
