import { isIPv6 } from "node:net";
import type { Family } from "@podwire/shared/ip";
import { bridge } from "../../support/links.ts";
import { Namespace } from "../../support/namespace.ts";
import type { Scope } from "../../support/scope.ts";

/** A namespace on the cluster's bridge. Its link is eth0. */
export interface Host {
  name: string;
  namespace: Namespace;
  /** One of each of the cluster's families, IPv4 first. */
  addresses: string[];
}

export const API_ADDRESS = "192.0.2.1";
const FIRST_HOST = 11;

/** A bridge in the control plane's namespace, which is every host's gateway and forwards nothing. */
export async function createNetwork(scope: Scope, families: Family[]) {
  const addressesOf = (host: number) =>
    families.map((family) => (family === 4 ? `192.0.2.${host}` : `2001:db8::${host}`));
  const onLink = (addresses: string[]) => addresses.map((address) => `${address}/${isIPv6(address) ? 64 : 24}`);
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
  return { namespace, gateways, addHost };
}
