import type { Address, Family } from "@podwire/shared/ip";
import { difference } from "../../api/difference.ts";
import type { PeerState } from "./peer.ts";
import type { Transport } from "./transport.ts";

/** Addresses, and how many peers have each. */
export class Tally {
  readonly #counts = { 4: new Map<string, number>(), 6: new Map<string, number>() };
  /** The same arrays until an address comes or goes, so that comparing two tables need not read them. */
  readonly #texts: Partial<Record<Family, string[]>> = {};

  add(addresses: Address[], step: 1 | -1): void {
    for (const address of addresses) {
      const [counts, text] = [this.#counts[address.family], String(address)];
      const count = (counts.get(text) ?? 0) + step;
      if (count > 0) counts.set(text, count);
      else counts.delete(text);
      if (count === (step > 0 ? 1 : 0)) this.#texts[address.family] = undefined;
    }
  }

  has(address: Address): boolean {
    return this.#counts[address.family].has(String(address));
  }

  texts(family: Family): string[] {
    this.#texts[family] ??= [...this.#counts[family].keys()];
    return this.#texts[family];
  }
}

/** The peers' addresses and transports. An update does work only for the peers that changed. */
export class PeerAddresses {
  readonly hosts = new Tally();
  readonly vteps = new Tally();
  /** The hosts that nothing of a pod's goes to in clear. */
  readonly encrypted = new Tally();
  /** How many peers use each transport. */
  readonly #users = new Map<Transport, number>();
  #peers: PeerState[] = [];

  isUsing(transport: Transport): boolean {
    return (this.#users.get(transport) ?? 0) > 0;
  }

  update(peers: PeerState[]): void {
    const { gone, come } = difference(this.#peers, peers);
    // In this order, so that an address that stays keeps its place.
    for (const peer of come) this.#count(peer, 1);
    for (const peer of gone) this.#count(peer, -1);
    this.#peers = peers;
  }

  #count({ hosts, vteps, encrypted, transports }: PeerState, step: 1 | -1): void {
    this.hosts.add(hosts, step);
    this.vteps.add(vteps, step);
    this.encrypted.add(encrypted, step);
    for (const transport of transports) this.#users.set(transport, (this.#users.get(transport) ?? 0) + step);
  }
}
