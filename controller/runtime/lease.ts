// The coordination.k8s.io Lease behind leader election.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import * as z from "zod/mini";
import type { Kind } from "../api/object.ts";
import { VERSION } from "../api/version.ts";
import { type Store, StoreError } from "../store/index.ts";

export const LEASES: Kind = { apiVersion: "coordination.k8s.io/v1", kind: "Lease", plural: "leases" };
export const LEASE_NAME = "podwire-controller";

/** A Lease's spec. An invalid field counts as unset, so that a bad edit cannot block leader election. */
const leaseSpec = z.catch(
  z.object({
    holderIdentity: z.catch(z.optional(z.string()), undefined),
    leaseDurationSeconds: z.catch(z.optional(z.int().check(z.positive(), z.maximum(300))), undefined),
    leaseTransitions: z.catch(z.optional(z.int()), undefined),
    acquireTime: z.catch(z.optional(z.string()), undefined),
  }),
  {},
);

/** One process's handle on the Lease. */
export interface Candidate {
  /** Acquires or renews the Lease if it may, and returns its holder; undefined on a write conflict. */
  claim(): Promise<string | undefined>;
  release(): Promise<void>;
}

export function candidateFor(store: Store, identity: string, leaseDurationSeconds: number): Candidate {
  const ref = { name: LEASE_NAME, namespace: store.namespace };
  // Clocks differ between machines, so a Lease expires by how long this process has seen it unchanged.
  let seen = { version: "", at: 0 };

  async function claim(): Promise<string> {
    const lease = await store.get(LEASES, ref);
    const old = leaseSpec.parse(lease?.spec);
    const version = lease?.metadata.resourceVersion ?? "";
    if (version !== seen.version) seen = { version, at: performance.now() };
    const mine = old.holderIdentity === identity;
    const expired = performance.now() - seen.at > (old.leaseDurationSeconds ?? leaseDurationSeconds) * 1000;
    if (old.holderIdentity && !mine && !expired) return old.holderIdentity;
    // Kubernetes insists on six fractional digits here.
    const now = new Date().toISOString().replace("Z", "000Z");
    const spec = {
      holderIdentity: identity,
      leaseDurationSeconds,
      acquireTime: mine ? old.acquireTime : now,
      renewTime: now,
      leaseTransitions: (old.leaseTransitions ?? 0) + (lease && !mine ? 1 : 0),
    };
    // The holder is named again, since the first release would leave this annotation as it is.
    const annotations = { ...lease?.metadata.annotations, [ANNOTATION.release]: `${VERSION} ${identity}` };
    const metadata = { ...(lease?.metadata ?? ref), annotations };
    await (lease ? store.replace(LEASES, { ...lease, metadata, spec }) : store.create(LEASES, { metadata, spec }));
    return identity;
  }

  return {
    claim: () =>
      claim().catch((error: unknown) => {
        if (error instanceof StoreError && error.failure === "conflict") return undefined;
        throw error;
      }),
    async release() {
      const lease = await store.get(LEASES, ref);
      const spec = leaseSpec.parse(lease?.spec);
      if (lease && spec.holderIdentity === identity) {
        await store.replace(LEASES, { ...lease, spec: { ...spec, holderIdentity: "" } });
      }
    },
  };
}
