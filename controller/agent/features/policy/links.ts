import { isDeepStrictEqual } from "node:util";
import type { AddressStore } from "@podwire/cni";
import type { Held } from "@podwire/shared/contracts/leases";
import { isPodLink } from "@podwire/shared/contracts/marks";
import { listAttachments } from "../../ipam/attachment.ts";
import { StoreWatch } from "../../ipam/store-watch.ts";
import type { Link } from "./compile/subjects.ts";

/** The veths that the plugin has made. */
export class Links {
  readonly #store: AddressStore;
  readonly #watch: StoreWatch;
  #links: Link[] = [];
  #held: Held | undefined;
  #isStale = true;

  constructor(store: AddressStore, onChange: () => void) {
    this.#store = store;
    this.#watch = new StoreWatch(store.directory, () => {
      this.#isStale = true;
      onChange();
    });
  }

  /**
   * Tells the plugin what to hold and lists the links under one lock, so each pod is either listed or held. It gives
   * the same array until a link changes.
   */
  async exchange(held: Held | undefined): Promise<Link[]> {
    if (!this.#isStale && isDeepStrictEqual(held, this.#held)) return this.#links;
    return this.#store.transaction((transaction) => {
      const leases = transaction.readLeases();
      if (leases && !isDeepStrictEqual(leases.held, held)) transaction.writeLeases({ ...leases, held });
      const links = listAttachments(transaction)
        .filter(({ key }) => isPodLink(key))
        .map(({ key, addresses, details }) => ({ name: key, addresses, owner: details.pod }));
      if (JSON.stringify(links) !== JSON.stringify(this.#links)) this.#links = links;
      this.#watch.renew();
      this.#held = held;
      this.#isStale = false;
      return this.#links;
    });
  }

  poll(): void {
    this.#watch.poll();
  }

  close(): void {
    this.#watch.close();
  }
}
