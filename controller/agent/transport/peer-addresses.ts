import type { Address, Family } from "@podwire/shared/ip";
import { difference } from "../kernel/nftables/difference.ts";
import type { PeerState } from "./peer.ts";

/** Addresses, and how many peers have each. */
export class Tally {
  readonly #counts = { 4: new Map<string, number>(), 6: new Map<string, number>() };

  add(addresses: Address[], step: 1 | -1): void {
    for (const address of addresses) {
      const [counts, text] = [this.#counts[address.family], String(address)];
      const count = (counts.get(text) ?? 0) + step;
      if (count > 0) counts.set(text, count);
      else counts.delete(text);
    }
  }

  has(address: Address): boolean {
    return this.#counts[address.family].has(String(address));
  }

  texts(family: Family): string[] {
    return [...this.#counts[family].keys()];
  }
}

/** The peers' addresses that the firewall knows. An update does work only for the peers that changed. */
export class PeerAddresses {
  readonly hosts = new Tally();
  readonly vteps = new Tally();
  #peers: PeerState[] = [];

  update(peers: PeerState[]): void {
    const { gone, come } = difference(this.#peers, peers);
    // In this order, so that an address that stays keeps its place.
    for (const peer of come) this.#count(peer, 1);
    for (const peer of gone) this.#count(peer, -1);
    this.#peers = peers;
  }

  #count({ hosts, vteps }: PeerState, step: 1 | -1): void {
    this.hosts.add(hosts, step);
    this.vteps.add(vteps, step);
  }
}
