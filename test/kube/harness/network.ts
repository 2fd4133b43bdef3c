import { bridge } from "../../support/links.ts";
import { Namespace } from "../../support/namespace.ts";
import type { Scope } from "../../support/scope.ts";

/** A namespace on the cluster's bridge. Its link is eth0. */
export interface Host {
  name: string;
  namespace: Namespace;
  /** IPv4, then IPv6 if the cluster is dual-stack. */
  addresses: string[];
}

export const API_ADDRESS = "192.0.2.1";
const FIRST_HOST = 11;

/** A bridge in the control plane's namespace, which is every host's gateway and forwards nothing. */
export async function createNetwork(scope: Scope, dualStack: boolean) {
  const addressesOf = (host: number) => [`192.0.2.${host}`, ...(dualStack ? [`2001:db8::${host}`] : [])];
  const onLink = (addresses: string[]) => addresses.map((address, family) => `${address}/${family ? 64 : 24}`);
  const gateways = addressesOf(1);
  const namespace = await Namespace.create(scope, "control");
  // A new namespace inherits this from the machine.
  namespace.sysctl("ipv4/ip_forward", 0);
  const lan = await bridge({ namespace, name: "lan", addresses: onLink(gateways) });
  let next = FIRST_HOST;

  async function addHost(name: string): Promise<Host> {
    const addresses = addressesOf(next++);
    const host = await Namespace.create(scope, name);
    await lan.attach({ namespace: host, name: "eth0", addresses: onLink(addresses), gateways });
    return { name, namespace: host, addresses };
  }
  return { namespace, addHost };
}
