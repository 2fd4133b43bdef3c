import { addressText } from "@podwire/shared/contracts/schemas";
import type { Address } from "@podwire/shared/ip";
import * as z from "zod/mini";

export interface Pod {
  namespace: string;
  name: string;
  uid?: string;
}

export interface PortMapping {
  protocol: "tcp" | "udp" | "sctp";
  hostPort: number;
  containerPort: number;
  hostIP?: Address;
}

/** The content of an allocation's file. One rebuilt from the kernel has only what the veth's alias held. */
export interface Details {
  containerId?: string;
  ifname?: string;
  netns?: string;
  pod?: Pod;
  ports?: PortMapping[];
  /** When the addresses were given out. */
  since?: string;
  /** The name that its veth had under the network that it was adopted from. */
  formerLink?: string;
}

export const encodeDetails = (details: Details): string => `${JSON.stringify({ version: 1, ...details })}\n`;

let schema: z.ZodMiniType<Details> | undefined;

/** Decodes an allocation's file. Undefined if it is damaged; its name still holds the addresses. */
export function decodeDetails(text: string): Details | undefined {
  schema ??= detailsSchema();
  return decodeJson(schema, text);
}

/** Parses and validates JSON. Undefined if the text is not of that shape, as after a power loss. */
export function decodeJson<T>(shape: z.ZodMiniType<T>, text: string): T | undefined {
  try {
    return shape.safeParse(JSON.parse(text)).data;
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

export function detailsSchema(): z.ZodMiniType<Details> {
  const text = z.optional(z.string());
  const port = z.int().check(z.gte(1), z.lte(65535));
  const protocol = z.literal(["tcp", "udp", "sctp"]);
  return z.object({
    containerId: text,
    ifname: text,
    netns: text,
    pod: z.optional(z.object({ namespace: z.string(), name: z.string(), uid: text })),
    ports: z.optional(
      z.array(z.object({ protocol, hostPort: port, containerPort: port, hostIP: z.optional(addressText()) })),
    ),
    since: text,
    formerLink: text,
  });
}
