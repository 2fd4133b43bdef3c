import { formatTable, printable, Styled } from "../output/index.ts";
import type { Cluster } from "./cluster.ts";
import type { Pod } from "./pods.ts";
import type { Probe, Reach } from "./reachability.ts";

/** What `-o json` prints. */
export interface Report {
  ok: boolean;
  nodes: { name: string; addresses: string[]; blocks: string[] }[];
  pods: Pod[];
  reachability: Reach[];
}

export function describe({ nodes, pods, reachability }: Report): string[] {
  const cell = ({ ok, milliseconds }: Probe): Styled =>
    ok ? new Styled("green", `${milliseconds?.toFixed(2)} ms`) : new Styled("red", "FAILED");
  const total = reachability.flatMap(({ probes }) => probes).length;
  const failures = reachability.flatMap(({ from, to, probes }) =>
    probes.filter(({ ok }) => !ok).map(({ error }) => printable(`${from} to ${to}: ${error}`)),
  );
  return [
    "",
    ...formatTable(
      ["node", "addresses", "leases"],
      nodes.map(({ name, addresses, blocks }) => [name, addresses.join(" "), blocks.join(" ")]),
    ),
    "",
    ...formatTable(
      ["pod", "node", "addresses"],
      pods.map(({ name, node, addresses }) => [name, node, addresses.join(" ")]),
    ),
    "",
    ...formatTable(
      ["from", "to", "path", "tcp4", "udp4", "tcp6", "udp6"],
      reachability.map(({ from, to, path, probes }) => [from, to, path, ...probes.map(cell)]),
    ),
    "",
    ...failures,
    `${total - failures.length} of ${total} probes were answered, and arrived from the sending pod's own address.`,
  ];
}

/** How to look around from another terminal. `pid` is a process in the demo's namespaces. */
export function exploring(pid: number, inUserNamespace: boolean, cluster: Cluster, pods: Pod[]): string[] {
  const user = inUserNamespace ? " --user --preserve-credentials" : "";
  const [first, last] = [pods[0], pods.at(-1)];
  return [
    "",
    "The cluster stays up until Ctrl-C. To explore it, open a shell inside from another terminal:",
    `  nsenter --target ${pid}${user} --mount --pid --net env PATH="$PATH:/usr/sbin:/sbin" sh`,
    "and try:",
    "  ip netns list",
    `  ip netns exec ${first?.name} ping -c 3 ${last?.addresses[0]}`,
    `  ip -n ${first?.node} route`,
    `  ip netns exec ${first?.node} nft list ruleset    # if nft is installed`,
    `  ip netns exec ${first?.node} curl -s 127.0.0.1:9277/v1/ipam`,
    `  cat ${cluster.logOf("controller")}`,
    `The store is ${cluster.store}.`,
  ];
}
