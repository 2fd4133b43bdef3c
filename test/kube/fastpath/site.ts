// Three nodes with the fast path, and rules as kube-proxy makes them. Loading eBPF takes the machine's own root.
import { on } from "node:events";
import { isIPv6 } from "node:net";
import { createInterface } from "node:readline";
import { bindUdp, connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { allReach, startLab } from "../../lab/cluster/lab.ts";
import { startPod } from "../../lab/policy/objects.ts";
import type { AgentHost } from "../../support/agent.ts";
import { SLOWNESS } from "../../support/eventually.ts";
import { addTable, ECHO_PORT, echoServer, eventually, type Namespace, type Scope } from "../../support/index.ts";

export const SERVICE_PORT = 80;
export const HOST_PORT = 8080;

export type Site = Awaited<ReturnType<typeof startSite>>;

/** `client` and `local` are on a. b is on a's link, and c is beyond the router. */
export async function startSite(scope: Scope) {
  const lab = await startLab(scope, { agent: ["--fast-path=true"] });
  const nodes = await Promise.all([lab.startNode("a"), lab.startNode("b"), lab.startNode("c", { link: 2 })]);
  const [a, b, c] = nodes;
  const portMappings = ["tcp", "udp"].map((protocol) => ({ hostPort: HOST_PORT, containerPort: ECHO_PORT, protocol }));
  const pod = (node: AgentHost, name: string, options = {}) => startPod(lab.store, node, "default", name, options);
  const [client, local, direct] = [await pod(a, "client"), await pod(a, "local"), await pod(b, "direct")];
  const far = await pod(c, "far", { runtimeConfig: { portMappings } });
  const pods = [client, local, direct, far];
  const services = { local: ["10.96.0.1", "fd00:96::1"], far: ["10.96.0.2", "fd00:96::2"] };
  const dnat = Object.entries({ local, far }).flatMap(([name, { addresses }]) =>
    addresses.map((address, family) => {
      const [ip, to] = family ? ["ip6", `[${address}]`] : ["ip", address];
      const match = `${ip} daddr ${services[name][family]} meta l4proto { tcp, udp } th dport ${SERVICE_PORT}`;
      return `${match} dnat ${ip} to ${to}:${ECHO_PORT};`;
    }),
  );
  const chains = `chain services { type nat hook prerouting priority dstnat; ${dnat.join(" ")} }
    chain forward { type filter hook forward priority filter; ct state invalid drop; }`;
  for (const node of nodes) await addTable(scope, node.namespace, chains);
  // Or its first large datagram would be lost to path MTU discovery.
  await lab.outside.namespace.ip("link set eth0 mtu 1450");
  await echoServer(lab.outside.namespace);
  await allReach(pods);
  for (const { node, veth } of pods) await attached(node, veth, "eth0");

  const { outside } = lab;
  const path = (from: Namespace, to: Namespace, via: AgentHost, addresses: string[], port: number, seen: string[]) => ({
    from,
    to,
    via,
    addresses,
    port,
    seen,
  });
  const fromClient = (to: Namespace, addresses: string[], port = ECHO_PORT) =>
    path(client, to, a, addresses, port, client.addresses);
  /** `via` is a node on the way, and `seen` the addresses that the server sees. */
  const paths = {
    "the same node": fromClient(local, local.addresses),
    "a direct route": fromClient(direct, direct.addresses),
    VXLAN: fromClient(far, far.addresses),
    "a Service on the node": fromClient(local, services.local, SERVICE_PORT),
    "a Service over VXLAN": fromClient(far, services.far, SERVICE_PORT),
    "a hostPort": path(outside.namespace, far, c, c.addresses, HOST_PORT, outside.addresses),
    masquerade: path(client, outside.namespace, a, outside.addresses, ECHO_PORT, a.addresses),
  };
  return { ...lab, nodes, a, b, c, pods, client, local, direct, far, services, paths };
}

export const filtersOn = async ({ namespace }: AgentHost, link: string): Promise<string> =>
  (
    await Promise.all(["ingress", "egress"].map((hook) => namespace.run(["tc", "filter", "show", "dev", link, hook])))
  ).join("\n");

/** Waits until both programs are on each link. */
export async function attached(node: AgentHost, ...links: string[]): Promise<void> {
  for (const link of links) {
    await eventually(async () => (await filtersOn(node, link)).match(/ podwire /g)?.length === 2, 30_000).catch(
      (cause) => {
        throw new Error(`${link} of ${node.name} has no fast path:\n${node.agent().log()}`, { cause });
      },
    );
  }
}

/** One connection to an echo server. */
export async function converse(
  scope: Scope,
  from: Namespace,
  protocol: string,
  address: string,
  port = ECHO_PORT,
  localPort = 0,
) {
  const tcp = protocol === "tcp" ? connectTcp(from.path, address, port, localPort) : undefined;
  const udp = tcp ? undefined : bindUdp(from.path, isIPv6(address) ? 6 : 4, localPort);
  scope.defer(() => void (tcp?.destroy() ?? udp.close()));
  const answers = tcp ? createInterface({ input: tcp }) : udp;
  // A failure shows as an answer that does not come.
  answers.on("error", () => {});
  tcp?.on("error", () => {});

  /** Gives the address that the server saw. */
  async function ask(text = "x", timeoutMs = 10_000 * SLOWNESS): Promise<string> {
    if (tcp) tcp.write(`${text}\n`);
    else udp.send(text, port, address);
    let [seen, echoed] = ["", ""];
    // An empty datagram is no question.
    for await (const [answer] of on(answers, tcp ? "line" : "message", { signal: AbortSignal.timeout(timeoutMs) })) {
      [seen, echoed] = String(answer).split(" ");
      if (echoed) break;
    }
    if (echoed !== text) throw new Error(`${address} did not echo what was sent`);
    return seen;
  }
  async function repeat(times: number, text?: string): Promise<void> {
    for (let trip = 0; trip < times; trip++) await ask(text);
  }
  return { tcp, udp, ask, repeat };
}
