// A host veth's alias says who owns it, for people who run `ip link` and for rebuilding a store that was lost.
import { Address } from "@podwire/shared/ip";
import { shortName } from "../store/layout.ts";
import type { Details } from "../store/record.ts";

const TAG = "podwire/1";
const LIMIT_BYTES = 255;

/** Formats a veth's alias. The network and the addresses always fit; any other field that does not is left out. */
export function formatAlias(network: string, addresses: string[], details: Details): string {
  const { containerId, ifname, pod, formerLink } = details;
  let alias = `${TAG} network=${shortName(network)} ip=${addresses.join(",")}`;
  const fields = { was: formerLink, if: ifname, pod: pod && `${pod.namespace}/${pod.name}`, container: containerId };
  for (const [name, value] of Object.entries(fields)) {
    const longer = `${alias} ${name}=${value}`;
    if (value && /^[!-~]+$/.test(value) && longer.length <= LIMIT_BYTES) alias = longer;
  }
  return alias;
}

/** Parses a veth's alias. Undefined unless it is of this network. */
export function parseAlias(network: string, alias = ""): { addresses: string[]; details: Details } | undefined {
  const [tag, ...words] = alias.split(" ");
  const read = (name: string): string | undefined =>
    words.find((w) => w.startsWith(`${name}=`))?.slice(name.length + 1);
  const addresses = (read("ip") ?? "").split(",").flatMap((text) => Address.tryParse(text)?.toString() ?? []);
  if (tag !== TAG || read("network") !== shortName(network) || addresses.length === 0) return undefined;
  const [namespace, name] = read("pod")?.split("/") ?? [];
  const pod = namespace && name ? { namespace, name } : undefined;
  return { addresses, details: { containerId: read("container"), ifname: read("if"), pod, formerLink: read("was") } };
}
