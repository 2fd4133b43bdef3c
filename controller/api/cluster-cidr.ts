// The pod ranges that a Kubernetes cluster states in kubeadm's and kube-proxy's ConfigMaps.

import { type Prefix, parseInterfaceAddress } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { parse as parseYaml } from "yaml";
import * as z from "zod/mini";
import type { StoredObject } from "./object.ts";
import { parse } from "./parse.ts";
import { podRanges } from "./values.ts";
import { checkYamlSize } from "./yaml-size.ts";

const MAX_CHARACTERS = 2 ** 16;

/** What one ConfigMap says. A list is empty where it says nothing. */
export interface ClusterCidrs {
  pods: Prefix[];
  services: Prefix[];
  /** Whether kube-proxy knows pods by their interface, and so takes no notice of their range. */
  detectsByInterface?: boolean;
}

/** A ConfigMap of kube-system, and how to read the YAML under one of its keys. */
export interface CidrSource {
  name: string;
  key: string;
  read(document: unknown): ClusterCidrs;
}

const text = z.nullish(z.string());
const kubeadmSchema = z.object({ networking: z.nullish(z.object({ podSubnet: text, serviceSubnet: text })) });
const kubeProxySchema = z.object({ clusterCIDR: text, detectLocalMode: text });
const configMapSchema = z.object({ data: z.nullish(z.record(z.string(), z.string())) });

/** In order of preference. The controller's ClusterRole names each. */
export const CIDR_SOURCES: CidrSource[] = [
  {
    name: "kubeadm-config",
    key: "ClusterConfiguration",
    read(document) {
      const { networking } = parse(kubeadmSchema, document);
      return { pods: rangesIn(networking?.podSubnet), services: rangesIn(networking?.serviceSubnet) };
    },
  },
  {
    name: "kube-proxy",
    key: "config.conf",
    read(document) {
      const { clusterCIDR, detectLocalMode } = parse(kubeProxySchema, document);
      const detectsByInterface = detectLocalMode === "InterfaceNamePrefix";
      return { pods: rangesIn(clusterCIDR), services: [], detectsByInterface };
    },
  },
];

/** Reads a source's ConfigMap, and throws if it is malformed. */
export function readClusterCidrs({ key, read }: CidrSource, configMap: StoredObject): ClusterCidrs {
  const yaml = parse(configMapSchema, configMap).data?.[key] ?? "";
  try {
    if (yaml.length > MAX_CHARACTERS) throw new Error(`it is longer than the limit of ${MAX_CHARACTERS} characters`);
    checkYamlSize(yaml);
    // As in kubeadm and kube-proxy, the last of a repeated key counts.
    return read(parseYaml(yaml, { uniqueKeys: false, prettyErrors: false, logLevel: "error" }) ?? {});
  } catch (cause) {
    throw new Error(`${key}: ${messageOf(cause)}`, { cause });
  }
}

/** Parses a list of ranges. Kubernetes ignores host bits there, as in 10.244.1.0/16. */
function rangesIn(list: string | null | undefined): Prefix[] {
  const items = list?.match(/[^\s,]+/g);
  return items ? podRanges(items.map((item) => parseInterfaceAddress(item).prefix).join()) : [];
}
