// The network config file, in which the agent describes the Networks to the plugin. It exists only while one does.
import { addressText, prefixText } from "@podwire/shared/contracts/schemas";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import * as z from "zod/mini";
import { networksDirectory } from "../store/layout.ts";
import { decodeJson } from "../store/record.ts";

export const NETWORK_TYPES = ["routed", "bridged", "wire"] as const;
export type NetworkType = (typeof NETWORK_TYPES)[number];

function networksConfigSchema() {
  const names = z.array(z.string());
  const networkConfig = z.object({
    type: z.literal(NETWORK_TYPES),
    number: z.int(),
    pool: z.string(),
    mtu: z.int(),
    subnets: z.array(prefixText()),
    routes: z.array(z.object({ to: prefixText(), via: z.optional(addressText()) })),
    gateway: z.optional(addressText()),
    /** The priorities of its routing rules. */
    priorities: z.optional(z.object({ 4: z.int(), 6: z.int() })),
    /** A wire's ends: the node of each and, for those on this one, the attachment's key. */
    ends: z.array(z.object({ node: z.string(), key: z.optional(z.string()), addresses: z.array(addressText()) })),
  });
  return z.object({
    version: z.literal(1),
    networks: z.array(
      z.object({
        name: z.string(),
        /** The namespaces that may join. All, if absent. */
        namespaces: z.optional(names),
        /** Whether it has a pod selector. */
        selects: z.optional(z.boolean()),
        terms: z.optional(networkConfig),
        /** Why `terms`, the network's config, is absent, as a phrase that follows the network's name. */
        closed: z.optional(z.string()),
      }),
    ),
    /** The node's pods in namespaces that a selector covers, each with the networks that select it. */
    pods: z.array(z.object({ pod: z.string(), uid: z.optional(z.string()), networks: names })),
  });
}

export type NetworksConfig = z.output<ReturnType<typeof networksConfigSchema>>;
export type NetworkConfig = NonNullable<NetworksConfig["networks"][number]["terms"]>;

export const networksConfigPath = (stateDir: string): string => `${networksDirectory(stateDir)}/notice.json`;

/** The last decoded file. A waiting call polls it many times a second, and 999 Networks are slow to decode. */
let last: { text: string; config: NetworksConfig | undefined } | undefined;

export function readNetworksConfig(stateDir: string): NetworksConfig | undefined {
  const text = readIfPresent(networksConfigPath(stateDir));
  if (text === undefined) return undefined;
  if (last?.text !== text) last = { text, config: decodeJson(networksConfigSchema(), text) };
  return last.config;
}
