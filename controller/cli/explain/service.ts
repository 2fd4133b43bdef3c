// From a Service to the pods behind it. Policy judges a connection once kube-proxy has chosen one of them.

import { Address } from "@podwire/shared/ip";
import { keyOf } from "../../api/object.ts";
import type { Protocol } from "../../api/ports.ts";
import { ENDPOINT_SLICES, readEndpointSlice, readService, SERVICES } from "../../api/service.ts";
import { UsageError } from "../../config/usage-error.ts";
import { ifPermitted, type List } from "../cluster/listing.ts";
import { findEnd, podKeyOf } from "./ends.ts";
import { type Explanation, explain, type Question } from "./explain.ts";
import type { PolicySnapshot } from "./snapshot.ts";

/** The verdict on a connection to a Service, which is also the output of `-o json`. */
export interface ServiceExplanation {
  /** Whether it has a ready endpoint, and each is allowed. */
  allowed: boolean;
  service: string;
  protocol: Protocol;
  port: number;
  /** The source's node, where `internalTrafficPolicy: Local` keeps it to the endpoints there. */
  onlyOn?: string;
  endpoints: Explanation[];
}

/** Undefined where the destination is a pod, or names no Service. */
export async function explainService(
  list: List,
  snapshot: PolicySnapshot,
  question: Question,
): Promise<ServiceExplanation | undefined> {
  const service = await findService(list, snapshot, question);
  if (!service) return undefined;
  const { port, protocol } = question;
  if (service.type === "ExternalName") {
    throw new UsageError(`Service ${keyOf(service)} is an ExternalName; give the address that it resolves to`);
  }
  const source = findEnd(snapshot, question.from, question.namespace);
  const onlyOn = service.internalTrafficPolicy === "Local" ? source.pod?.node : undefined;
  const wanted = service.ports?.find((each) => each.port === port && each.protocol === protocol);
  if (!wanted) {
    const offered = service.ports?.map((each) => `${each.port}/${each.protocol}`).join(", ") || "no port";
    throw new UsageError(`Service ${keyOf(service)} has no port ${port}/${protocol}; it has ${offered}`);
  }
  const slices = await list(ENDPOINT_SLICES, readEndpointSlice, {
    "metadata.namespace": service.namespace ?? "default",
  });
  const ready = slices.items.flatMap((slice) => {
    if (slice.service !== service.name) return [];
    const target = slice.ports?.find(({ name }) => (name ?? "") === (wanted.name ?? ""))?.port;
    return slice.ready.flatMap(({ addresses: [first = ""], nodeName }) => {
      const address = Address.tryParse(first);
      const isUsed = !onlyOn || nodeName === onlyOn;
      return address && target && isUsed ? { address, port: target } : [];
    });
  });
  const own = source.addresses.map((address) => address.family);
  const family =
    Address.tryParse(question.to.trim())?.family ??
    question.family ??
    own.find((each) => ready.some(({ address }) => address.family === each));
  const endpoints = ready
    .filter(({ address }) => address.family === family)
    .sort((a, b) => Address.compare(a.address, b.address))
    .map(({ address, port }) => explain(snapshot, { ...question, to: String(address), port, isTranslated: true }));
  const allowed = endpoints.length > 0 && endpoints.every((endpoint) => endpoint.allowed);
  return { allowed, service: keyOf(service), protocol, port, onlyOn, endpoints };
}

async function findService(list: List, snapshot: PolicySnapshot, { to, namespace }: Question) {
  const typed = to.trim().toLowerCase();
  const address = Address.tryParse(typed);
  if (address) {
    if (snapshot.blocks.some(({ cidr }) => cidr.contains(address))) return undefined;
    const services = await ifPermitted(list(SERVICES, readService));
    return services?.items.find(({ clusterIPs }) => clusterIPs?.includes(String(address)));
  }
  if (snapshot.pods.has(podKeyOf(typed, namespace))) return undefined;
  const key = typed.replace(/^([^./]+)\.([^./]+)\.svc(\..*)?$/, "svc/$2/$1");
  const bare = key.replace(/^(svc|services?)\//, "");
  const [name = "", within = namespace.trim().toLowerCase()] = bare.split("/").reverse();
  const listing = list(SERVICES, readService, { "metadata.namespace": within, "metadata.name": name });
  const [service] = (await (bare === key ? ifPermitted(listing) : listing))?.items ?? [];
  if (service || bare === key) return service;
  throw new UsageError(`there is no Service ${within}/${name}; give svc/NAMESPACE/NAME`);
}
