// Services and their EndpointSlices, as far as podwire reads them.

import * as z from "zod/mini";
import type { Kind, StoredObject } from "./object.ts";
import { parse } from "./parse.ts";
import { protocolSchema } from "./ports.ts";

export const SERVICES: Kind = { apiVersion: "v1", kind: "Service", plural: "services" };
export const ENDPOINT_SLICES: Kind = {
  apiVersion: "discovery.k8s.io/v1",
  kind: "EndpointSlice",
  plural: "endpointslices",
};

const list = <T extends z.ZodMiniType>(item: T) => z.nullish(z.array(item));
const text = z.nullish(z.string());
const ports = list(z.object({ name: text, port: z.nullish(z.int()), protocol: protocolSchema }));
const serviceSchema = z.object({
  spec: z.object({
    type: text,
    clusterIPs: list(z.string()),
    ports,
    internalTrafficPolicy: text,
    externalTrafficPolicy: text,
  }),
  status: z.nullish(
    z.object({ loadBalancer: z.nullish(z.object({ ingress: list(z.object({ ip: text, ipMode: text })) })) }),
  ),
});
const sliceSchema = z.object({
  addressType: text,
  ports,
  endpoints: list(
    z.object({
      addresses: z.array(z.string()),
      nodeName: text,
      conditions: z.optional(z.object({ ready: z.nullish(z.boolean()) })),
    }),
  ),
});

export function readService(object: StoredObject) {
  const { name, namespace } = object.metadata;
  const { spec, status } = parse(serviceSchema, object);
  return { name, namespace, ...spec, ingress: status?.loadBalancer?.ingress ?? [] };
}

/** `ready` are its endpoints that take new connections. */
export function readEndpointSlice(object: StoredObject) {
  const { addressType, ports, endpoints } = parse(sliceSchema, object);
  const ready = (endpoints ?? []).filter(({ conditions }) => conditions?.ready !== false);
  return { service: object.metadata.labels?.["kubernetes.io/service-name"], addressType, ports, ready };
}
