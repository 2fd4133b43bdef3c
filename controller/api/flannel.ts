// What flannel publishes on a Node, and how its pods are known.

import { addressText, parsedText, plainAddress } from "@podwire/shared/contracts/schemas";
import { type Family, Mac } from "@podwire/shared/ip";
import * as z from "zod/mini";
import { parse } from "./parse.ts";
import type { Fault } from "./warning.ts";

export const FLANNEL_PREFIX = "flannel.alpha.coreos.com/";
/** The backends that can be taken over. */
export const FLANNEL_BACKENDS = ["vxlan", "host-gw"];
/** flanneld's chains in iptables, and its tables in nftables. */
export const FLANNEL_CHAINS = { nat: "FLANNEL-POSTRTG", filter: "FLANNEL-FWD" };
export const FLANNEL_TABLES = { 4: "ip flannel-ipv4", 6: "ip6 flannel-ipv6" };
const KEYS = {
  4: { address: "public-ip", data: "backend-data" },
  6: { address: "public-ipv6", data: "backend-v6-data" },
};
const MAX_DATA_CHARACTERS = 4096;

const vni = z.optional(z.int().check(z.gte(0), z.lt(2 ** 24)));
const mac = z.optional(parsedText(Mac.parse));

/** How flannel reaches a node. Only the node's agent knows `port`, `directRouting` and `mtu`. */
export const flannelSchema = z.object({
  backend: z.string().check(z.maxLength(32)),
  vni,
  port: z.optional(z.int().check(z.gte(1), z.lte(65535))),
  /** Peers on one link get plain routes, though the backend is VXLAN. */
  directRouting: z.optional(z.boolean()),
  /** One for each family of the pods, which rides an underlay of its own family. */
  endpoints: z.array(z.object({ address: addressText(), mac, mtu: z.optional(z.int()) })).check(z.maxLength(2)),
});

export type Flannel = z.output<typeof flannelSchema>;

const dataSchema = z.nullable(z.object({ VNI: vni, VtepMAC: mac }));

/** Undefined for a node that flannel has not annotated. It throws where the annotations cannot be read. */
export function readFlannel(annotations: Record<string, string>): Flannel | undefined {
  const read = (key: string): string | undefined => annotations[FLANNEL_PREFIX + key]?.trim() || undefined;
  const backend = read("backend-type");
  if (read("kube-subnet-manager") !== "true" || !backend) return undefined;
  const ends = Object.values(KEYS).flatMap((keys) => {
    const [address, data = "null"] = [read(keys.address), read(keys.data)];
    if (data.length > MAX_DATA_CHARACTERS) throw new Error(`${keys.data} is over ${MAX_DATA_CHARACTERS} characters`);
    return address ? { address: plainAddress(address), ...parse(dataSchema, JSON.parse(data)) } : [];
  });
  const endpoints = ends.map(({ address, VtepMAC }) => ({ address, mac: VtepMAC }));
  return { backend: backend.slice(0, 32), vni: ends[0]?.VNI, endpoints };
}

/** The annotations that make flannel's nodes route to a node. flanneld finds its own MAC only at the end of the JSON. */
export function flannelAnnotations({ backend, vni, endpoints }: Flannel): Record<string, string> {
  const entries = endpoints.flatMap(({ address, mac }): [string, string][] => [
    [KEYS[address.family].address, String(address)],
    [KEYS[address.family].data, JSON.stringify(backend === "vxlan" ? { VNI: vni, VtepMAC: mac } : null)],
  ]);
  const all: [string, string][] = [["kube-subnet-manager", "true"], ["backend-type", backend], ...entries];
  return Object.fromEntries(all.map(([key, value]) => [FLANNEL_PREFIX + key, value]));
}

export const unsupportedBackend = (backend: string): Fault => ({
  problem: `flannel's backend is ${backend}, and only ${FLANNEL_BACKENDS.join(" and ")} can be taken over`,
  remedy: "replace flannel on one drained node at a time instead, as docs/coexistence.md says",
});

export function endpointIn(flannel: Flannel | undefined, family: Family): Flannel["endpoints"][number] | undefined {
  return flannel?.endpoints.find(({ address }) => address.family === family);
}

/** Whether these are the labels of flanneld's pods, as its manifest and its chart have them. */
export const hasFlannelLabels = (labels: Record<string, string> = {}): boolean =>
  labels.app === "flannel" || labels["k8s-app"] === "flannel";
