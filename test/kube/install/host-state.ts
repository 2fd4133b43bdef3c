import type { Node } from "../harness/index.ts";

const COMMANDS = [
  "ip -details link",
  "ip address",
  "ip -4 route show table all",
  "ip -6 route show table all",
  "ip -4 rule",
  "ip -6 rule",
  "ip neighbour show nud permanent",
  "tc qdisc",
  "nft --stateless list ruleset",
  "grep -rs '' /proc/sys/net/ipv4 /proc/sys/net/ipv6 /proc/sys/net/core | sort",
  // The kubelet, not podwire, makes the directories that it mounts.
  "find /opt/cni/bin /etc/cni/net.d /var/lib/podwire -mindepth 1 2>/dev/null | sort",
];

/** A node's network settings and CNI files, as lines under the command that printed them. */
export async function hostState(node: Node): Promise<Record<string, string[]>> {
  const outputs = await Promise.all(COMMANDS.map((command) => node.run(["sh", "-c", command])));
  return Object.fromEntries(COMMANDS.map((command, index) => [command, outputs[index].split("\n")]));
}
