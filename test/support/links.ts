import { unless } from "@podwire/shared/system/libc";
import { eventually } from "./eventually.ts";
import type { Namespace } from "./namespace.ts";

export interface End {
  namespace: Namespace;
  name: string;
  /** With prefix lengths, such as "192.0.2.1/24". */
  addresses?: string[];
  /** Default routes go through these, one for each family. */
  gateways?: string[];
}

export interface Bridge {
  /** Gives a namespace a link to the bridge. */
  attach(end: End, mtu?: number): Promise<void>;
}

/** Joins two namespaces with a veth pair that is ready for traffic. */
export async function veth(a: End, b: End, mtu = 1500): Promise<void> {
  await a.namespace.ip(
    `link add ${a.name} mtu ${mtu} type veth peer name ${b.name} mtu ${mtu} netns ${b.namespace.name}`,
  );
  await configure(a);
  await configure(b);
  // The kernel starts a link's queue a moment after it gains a carrier, and drops what is sent before.
  for (const { namespace, name } of [a, b]) {
    await eventually(async () => (await namespace.ipJson(`link show ${name}`))[0].operstate === "UP");
  }
}

/** Makes a bridge in `end.namespace`, with that end's name and addresses. */
export async function bridge(end: End): Promise<Bridge> {
  // A bridge with no address of its own would take a new one as ports come and go.
  await end.namespace.ip(`link add ${end.name} address 02:00:00:00:00:01 type bridge mcast_snooping 0`);
  await configure(end);
  let ports = 0;
  return {
    async attach(other, mtu) {
      const name = `${end.name}p${ports++}`;
      await veth({ namespace: end.namespace, name }, other, mtu);
      await end.namespace.ip(`link set ${name} master ${end.name}`);
    },
  };
}

/** Keeps what crosses a namespace's bridges from its IP firewall, where the machine has br_netfilter loaded. */
export function actAsSwitch(namespace: Namespace): void {
  for (const tool of ["iptables", "ip6tables"])
    unless(["ENOENT"], () => namespace.sysctl(`bridge/bridge-nf-call-${tool}`, 0));
}

async function configure({ namespace, name, addresses = [], gateways = [] }: End): Promise<void> {
  namespace.sysctl(`ipv6/conf/${name}/accept_dad`, 0);
  await namespace.ip(
    ...addresses.map((address) => `address add ${address} dev ${name}${address.includes(":") ? " nodad" : ""}`),
    `link set ${name} up`,
    ...gateways.map((gateway) => `route add default via ${gateway} dev ${name}`),
  );
}
