// What the runtime says about one pod. A schema is built only for the parts that are there.
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { addressPerFamily, parsedText, plainAddress } from "@podwire/shared/contracts/schemas";
import { type Address, AddressError } from "@podwire/shared/ip";
import * as z from "zod/mini";
import type { Pod, PortMapping } from "../store/record.ts";
import { CniError, CODE } from "./errors.ts";
import { anyCase, badConfig, field, type Input, isObject, validate } from "./input.ts";

/** Which addresses a pod asks for. */
export interface AddressRequest {
  pod?: Pod;
  pool?: string;
  /** Named by the runtime: the `ips` capability, or an argument. */
  addresses: Address[];
  /** Named by the pod's annotation. */
  staticAddresses: Address[];
  sticky: boolean;
}

/** A rate limit: `rate` in bits per second, `burst` in bits. */
export interface Limit {
  rate: number;
  burst: number;
}

export interface Bandwidth {
  ingress?: Limit;
  egress?: Limit;
}

const POD_ANNOTATIONS = "io.kubernetes.cri.pod-annotations";
const LIMIT_PORTS = 4096;
const RATE = { min: 1000, max: 1e15 };

/** The pod's annotations. Undefined if the caller did not pass them on. */
export function podAnnotations(input: Input): Input | undefined {
  const annotations = capability(input, POD_ANNOTATIONS);
  return isObject(annotations) ? annotations : undefined;
}

/** The config as it would be, had the caller passed these on. */
export function withPodAnnotations(input: Input, annotations: Input): Input {
  const given = field(input, "runtimeConfig");
  return { ...input, runtimeConfig: { ...(isObject(given) ? given : {}), [POD_ANNOTATIONS]: annotations } };
}

/** One pod annotation. The key must match exactly, as it does for Kubernetes and so for any admission rule on it. */
export function annotationOf(input: Input, key: string): string | undefined {
  const value = podAnnotations(input)?.[key] ?? undefined;
  return value === undefined ? undefined : validate(z.string(), value, key).trim() || undefined;
}

export function readAddressRequest(input: Input, args: Map<string, string>): AddressRequest {
  const annotation = (key: string): string | undefined => annotationOf(input, key);
  const namespace = args.get("K8S_POD_NAMESPACE");
  const name = args.get("K8S_POD_NAME");
  const listed = capability(input, "ips") ?? field(field(field(input, "args"), "cni"), "ips");
  const requested = listed === undefined ? args.get("IP") : validate(z.array(z.string()), listed, "ips").join(",");
  const sticky = annotation(ANNOTATION.sticky)?.toLowerCase() ?? "false";
  if (sticky !== "true" && sticky !== "false") {
    throw badRequest(`${ANNOTATION.sticky} is ${JSON.stringify(sticky.slice(0, 80))}`, 'Write "true" or "false".');
  }
  return {
    pod: namespace && name ? { namespace, name, uid: args.get("K8S_POD_UID") } : undefined,
    pool: annotation(ANNOTATION.pool)?.toLowerCase(),
    addresses: readAddresses(requested, "the requested address"),
    staticAddresses: readAddresses(annotation(ANNOTATION.ip), ANNOTATION.ip),
    sticky: sticky === "true",
  };
}

export function readPortMappings(input: Input): PortMapping[] | undefined {
  const value = capability(input, "portMappings");
  if (value === undefined) return undefined;
  if (Array.isArray(value) && value.length > LIMIT_PORTS) throw badConfig(`portMappings: give at most ${LIMIT_PORTS}`);
  const number = z.number();
  const mapping = anyCase({
    hostPort: number,
    containerPort: number,
    protocol: z.optional(z.string()),
    hostIP: z.optional(parsedText((text) => (text === "" ? undefined : plainAddress(text)))),
  });
  return validate(z.array(mapping), value, "portMappings").map((entry) => {
    const protocol = entry.protocol?.toLowerCase() || "tcp";
    if (protocol !== "tcp" && protocol !== "udp" && protocol !== "sctp") {
      throw badConfig(`portMappings: ${JSON.stringify(protocol.slice(0, 20))} is not tcp, udp or sctp`);
    }
    for (const port of [entry.hostPort, entry.containerPort]) {
      if (!Number.isInteger(port) || port < 1 || port > 65535) throw badConfig(`portMappings: ${port} is not a port`);
    }
    return { ...entry, protocol };
  });
}

export function readBandwidth(input: Input): Bandwidth {
  const value = capability(input, "bandwidth");
  if (value === undefined) return {};
  const bits = z.optional(z.number());
  const shape = { ingressRate: bits, ingressBurst: bits, egressRate: bits, egressBurst: bits };
  const given = validate(anyCase(shape), value, "bandwidth");
  const limit = (rate = 0, burst = 0): Limit | undefined => {
    if (rate === 0) return undefined;
    if (rate >= RATE.min && rate <= RATE.max && burst >= 0) return { rate, burst };
    throw badConfig(`bandwidth: a rate of ${rate} with a burst of ${burst}`, "Give 1k to 1P bits per second.");
  };
  return { ingress: limit(given.ingressRate, given.ingressBurst), egress: limit(given.egressRate, given.egressBurst) };
}

/** The error for a pod that requests what it cannot have. */
export function badRequest(message: string, details: string): CniError {
  return new CniError(CODE.badConfig, message, details);
}

const capability = (input: Input, name: string): unknown => field(field(input, "runtimeConfig"), name);

function readAddresses(text: string | undefined, source: string): Address[] {
  try {
    return text ? addressPerFamily(text) : [];
  } catch (error) {
    if (!(error instanceof AddressError)) throw error;
    throw badRequest(`${source}: ${error.message}`, "Write an address, or an IPv4 and an IPv6 one with a comma.");
  }
}
