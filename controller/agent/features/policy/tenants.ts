// Compiles each namespace apart from the others, so that a slow one delays only its own pods.

import { setTimeout as pause } from "node:timers/promises";
import type { Ids } from "./compile/ids.ts";
import type { PortSet } from "./compile/port-sets.ts";
import { type Tenant, type TenantInput, tenantOf } from "./compile/tenant.ts";

/** How long the others wait for a namespace, so that a quick one costs no second transaction. */
const PATIENCE_MS = 100;

export class Tenants {
  readonly #ids: Ids<PortSet>;
  readonly #onReady: () => void;
  readonly #ready = new Map<string, Tenant>();
  readonly #running = new Set<string>();
  #failure: unknown;

  /** `onReady` is called when a namespace that was not waited for has been compiled. */
  constructor(ids: Ids<PortSet>, onReady: () => void) {
    this.#ids = ids;
    this.#onReady = onReady;
  }

  /**
   * Gives each namespace as it was last compiled. Until a slow one is ready its rules stay as they are, and its new pods
   * stay held. With `isPatient` it waits for all, as it must while the kernel has an earlier agent's rules.
   */
  async update(inputs: TenantInput[], isPatient: boolean): Promise<Tenant[]> {
    const names = new Set(inputs.map(({ namespace }) => namespace));
    for (const name of this.#ready.keys()) if (!names.has(name)) this.#ready.delete(name);
    const due = inputs.filter(
      (input) => !this.#running.has(input.namespace) && !isSameInput(input, this.#ready.get(input.namespace)?.input),
    );
    let isAwaited = true;
    const started = due.map((input) => this.#start(input).then(() => isAwaited || this.#onReady()));
    await Promise.race([Promise.all(started), ...(isPatient ? [] : [pause(PATIENCE_MS)])]);
    isAwaited = false;
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure) throw failure;
    return inputs.flatMap(({ namespace }) => this.#ready.get(namespace) ?? []);
  }

  #start(input: TenantInput): Promise<void> {
    const { namespace } = input;
    this.#running.add(namespace);
    return tenantOf(input, this.#ready.get(namespace), this.#ids)
      .then(
        (tenant) => void this.#ready.set(namespace, tenant),
        (error) => {
          this.#failure = error;
        },
      )
      .finally(() => this.#running.delete(namespace));
  }
}

function isSameInput(a: TenantInput, b: TenantInput | undefined): boolean {
  return (
    a.isAudited === b?.isAudited &&
    a.isRecorded === b.isRecorded &&
    a.policies.length === b.policies.length &&
    a.policies.every((policy, i) => policy === b.policies[i]) &&
    a.placements.length === b.placements.length &&
    a.placements.every(({ link, pod }, i) => link === b.placements[i]?.link && pod === b.placements[i].pod)
  );
}
