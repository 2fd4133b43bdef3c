// The load-balancer addresses that this node should draw traffic for. Another program assigns them, and kube-proxy
// delivers them.

import { Address } from "@podwire/shared/ip";
import type { Node } from "../../../api/node.ts";
import { keyOf, type StoredObject } from "../../../api/object.ts";
import { ENDPOINT_SLICES, readEndpointSlice, readService, SERVICES } from "../../../api/service.ts";
import { InformerGroup } from "../../../runtime/informer-group.ts";
import type { AgentContext } from "../index.ts";

const EXCLUDED_LABEL = "node.kubernetes.io/exclude-from-external-load-balancers";

interface Balancer {
  service: string;
  addresses: Address[];
  isLocal: boolean;
}

/** An EndpointSlice with a ready endpoint. */
interface Backends {
  /** Its Service and its address type. */
  of: string;
  isHere: boolean;
}

export class LoadBalancers extends InformerGroup {
  readonly #balancers;
  readonly #backends;
  readonly #stopped = new AbortController();

  /** Watches until it is closed. */
  constructor({ store, log, settings }: AgentContext, onChange: () => void) {
    super(store, log, onChange);
    this.#balancers = this.add(SERVICES, readBalancer);
    this.#backends = this.add(ENDPOINT_SLICES, (object) => readBackends(object, settings.nodeName));
    void this.run(this.#stopped.signal);
  }

  /** Undefined until both kinds have been listed. */
  servedBy({ labels }: Node): Address[] | undefined {
    if (!this.synced) return undefined;
    if (Object.hasOwn(labels, EXCLUDED_LABEL)) return [];
    const backends = Map.groupBy(this.#backends.values(), ({ of }) => of);
    return [...this.#balancers.values()].flatMap(({ service, addresses, isLocal }) =>
      addresses.filter(({ family }) =>
        backends.get(`${service} IPv${family}`)?.some(({ isHere }) => isHere || !isLocal),
      ),
    );
  }

  close(): void {
    this.#stopped.abort();
  }
}

function readBalancer(object: StoredObject): Balancer | undefined {
  const { type, ingress, externalTrafficPolicy } = readService(object);
  // kube-proxy leaves an address in Proxy mode to the load balancer itself.
  const addresses = ingress.flatMap(({ ip, ipMode }) => (ipMode !== "Proxy" && Address.tryParse(ip ?? "")) || []);
  if (type !== "LoadBalancer" || addresses.length === 0) return undefined;
  return { service: keyOf(object.metadata), addresses, isLocal: externalTrafficPolicy === "Local" };
}

function readBackends(object: StoredObject, node: string): Backends | undefined {
  const { service: name, addressType, ready } = readEndpointSlice(object);
  if (!name || ready.length === 0) return undefined;
  const service = keyOf({ name, namespace: object.metadata.namespace });
  return { of: `${service} ${addressType}`, isHere: ready.some(({ nodeName }) => nodeName === node) };
}
