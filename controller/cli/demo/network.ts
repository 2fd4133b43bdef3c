import { writeFileSync } from "node:fs";
import { execa } from "execa";
import { within } from "./sockets.ts";

export const ROUTER = "router";

/** The router knows nothing of pods, so node-c's can be reached only through a tunnel. */
const SEGMENTS = [
  { bridge: "near", ipv4: "192.0.2.", ipv6: "2001:db8:1::", hosts: { "node-a": 11, "node-b": 12 } },
  { bridge: "far", ipv4: "198.51.100.", ipv6: "2001:db8:2::", hosts: { "node-c": 13 } },
];

export interface Host {
  /** Also the name of its namespace. */
  name: string;
  addresses: string[];
}

export const pathOf = (namespace: string): string => `/run/netns/${namespace}`;

/** The arguments to nsenter that run `command` in a namespace. */
export const entering = (namespace: string, ...command: string[]): string[] => [
  `--net=${pathOf(namespace)}`,
  ...command,
];

export async function addNamespace(name: string): Promise<void> {
  await execa("ip", ["netns", "add", name]);
}

/** Makes the machines and the wires between them: all that a cluster has before it has a pod network. */
export async function buildNetwork(): Promise<Host[]> {
  await addMachine(ROUTER);
  set(ROUTER, "ipv4/ip_forward", 1);
  set(ROUTER, "ipv6/conf/all/forwarding", 1);
  const made: Host[] = [];
  for (const { bridge, ipv4, ipv6, hosts } of SEGMENTS) {
    const up = (link: string, host: number): string[] => [
      `address add ${ipv4}${host}/24 dev ${link}`,
      `address add ${ipv6}${host}/64 dev ${link} nodad`,
      `link set ${link} up`,
    ];
    await ip(ROUTER, `link add ${bridge} address 02:00:00:00:00:01 type bridge mcast_snooping 0`, ...up(bridge, 1));
    for (const [name, host] of Object.entries(hosts)) {
      await addMachine(name);
      await ip(ROUTER, `link add ${name} up master ${bridge} type veth peer name eth0 netns ${name}`);
      await ip(name, ...up("eth0", host), `route add default via ${ipv4}1`, `route add default via ${ipv6}1`);
      made.push({ name, addresses: [`${ipv4}${host}`, `${ipv6}${host}`] });
    }
  }
  return made;
}

async function addMachine(name: string): Promise<void> {
  await addNamespace(name);
  set(name, "ipv6/conf/default/accept_dad", 0);
  await ip(name, "link set lo up");
}

function set(namespace: string, name: string, value: number): void {
  try {
    within(pathOf(namespace), () => writeFileSync(`/proc/sys/net/${name}`, String(value)));
  } catch (cause) {
    throw new Error(`cannot set ${name}; the demo needs a kernel with IPv6, and a writable /proc/sys/net`, { cause });
  }
}

async function ip(namespace: string, ...lines: string[]): Promise<void> {
  const input = `${lines.join("\n")}\n`;
  const { failed, stderr } = await execa("nsenter", entering(namespace, "ip", "-batch", "-"), { input, reject: false });
  if (failed)
    throw new Error(`cannot wire ${namespace} (${stderr}); the demo needs the kernel's veth and bridge modules`);
}
