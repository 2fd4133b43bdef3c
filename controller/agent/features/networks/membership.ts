// The node's part in one network: its attachments and its leases, both kept under that network's lock.

import type { AddressStore, Transaction } from "@podwire/cni";
import { MARKER_MS } from "@podwire/cni";
import { isPodLink } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import type { Link } from "@podwire/shared/netlink/link";
import { BlockIndex } from "../../../api/block-index.ts";
import { subnetsOf } from "../../../api/network.ts";
import { poolName } from "../../../api/network-number.ts";
import { asMember, blockOfEnd } from "../../../api/network-pool.ts";
import { type Entry, entriesOf } from "../../../api/network-report.ts";
import type { Node } from "../../../api/node.ts";
import type { AgentSettings } from "../../../config/index.ts";
import { commitLeases } from "../../ipam/commit.ts";
import type { IpamInput } from "../../ipam/input.ts";
import { findConflicts, leasedBlocksOf } from "../../ipam/leased-blocks.ts";
import { EMPTY_LEDGER, readLedger } from "../../ipam/ledger.ts";
import { StoreWatch } from "../../ipam/store-watch.ts";
import type { Member, Segment } from "./segment.ts";

/** Of those that wait for an end of a wire, no more than this can get one. */
const ENDS = 2;

interface Presence {
  members: Member[];
  /** Attachments whose addresses have gone to another, or are of an earlier Network of this name. */
  evicted: string[];
  waiting: string[];
  /** Whether the node takes part, and so needs the network's devices. */
  active: boolean;
}

export class Tenancy {
  readonly store: AddressStore;
  readonly watch: StoreWatch;
  readonly #settings: AgentSettings;
  readonly #blockIndex = new BlockIndex();
  /** When an attachment was last seen. A node keeps its blocks for a while after, for the next. */
  #usedAt: number | undefined;

  constructor(store: AddressStore, settings: AgentSettings, onChange: () => void) {
    this.store = store;
    this.watch = new StoreWatch(store.directory, onChange);
    this.#settings = settings;
  }

  survey(segment: Segment, node: Node, links: Link[]): Promise<Presence> {
    const { name, number, spec, deleting, blocks } = segment;
    this.#blockIndex.update(blocks);
    return this.store.transaction((transaction) => {
      const { allocations, waiting: markers } = transaction.entries;
      const isLost = (link: Link): boolean =>
        link.group === number && isPodLink(link.name) && !allocations.has(link.name);
      if (links.some(isLost)) transaction.recover();
      transaction.collect();
      this.watch.renew();

      const all = [...allocations].map(([key, texts]) => ({
        key,
        addresses: texts.flatMap((text) => Address.tryParse(text) ?? []),
      }));
      const input = this.#input(segment, node, transaction, false);
      const conflicts = findConflicts(input, leasedBlocksOf(input));
      const subnets = subnetsOf(spec);
      const members = all.filter(({ key, addresses }) => {
        const end = spec.type === "wire" ? blockOfEnd(addresses, blocks) : undefined;
        const inPool = addresses.every((address) => subnets.some((subnet) => subnet.contains(address)));
        return inPool && !conflicts.has(key) && (!end || (end.node === node.name && end.lease?.id === key));
      });
      const evicted = all.filter((attachment) => !members.includes(attachment)).map(({ key }) => key);
      const now = Date.now();
      const waiting = markers
        .filter(({ at }) => at > now - MARKER_MS.abandoned)
        .sort((a, b) => a.at - b.at)
        .map(({ key }) => key);

      const wasMember = entriesOf(node).some((entry) => entry.name === name && entry.member);
      if (members.length + waiting.length > 0 || (wasMember && this.#usedAt === undefined)) this.#usedAt = now;
      const expected =
        spec.type === "wire"
          ? blocks.some((block) => block.node === node.name && waiting.includes(block.lease?.id ?? ""))
          : waiting.length > 0 ||
            spec.port?.node === node.name ||
            now < (this.#usedAt ?? -Infinity) + this.#settings.blockGrace;
      const active = members.length > 0 || (expected && !deleting);
      // Under the lock that found the node unused, so that no pod is wired to devices that are about to go.
      const leases = active ? undefined : transaction.readLeases();
      if (leases?.pools.length) transaction.writeLeases({ ...leases, pools: [] });
      return { members, evicted, waiting, active };
    });
  }

  /** Opens the node's blocks to the plugin, now that the kernel is ready. Undefined if there is nothing to report. */
  async settle(
    segment: Segment,
    node: Node,
    { members, waiting, active }: Presence,
    problem?: string,
  ): Promise<Entry | undefined> {
    const { name, number, spec, blocks } = segment;
    const entry = { name, number, member: active, attachments: members.length, problem };
    if (spec.type === "wire") {
      // Its ends are in the notice, so its leases say only whether it is open.
      const pools = active ? [{ name: poolName(number), families: [], canGrow: [], blocks: [] }] : [];
      await this.store.transaction((transaction) => transaction.writeLeases({ version: 1, cooldownMs: 0, pools }));
      const held = members.map(({ key, addresses: [address] }) => ({ key, address }));
      const ends = [...held, ...waiting.slice(0, ENDS).map((key) => ({ key }))];
      return ends.length > 0 || problem ? { ...entry, blocks: [], want: [], released: [], ends } : undefined;
    }
    const { report } = await this.store.transaction((transaction) =>
      commitLeases(transaction, this.store.directory, this.#input(segment, node, transaction, active)),
    );
    return active || problem || blocks.some((block) => block.node === node.name)
      ? { ...entry, ...report, ends: [] }
      : undefined;
  }

  #input({ name, number, pool }: Segment, node: Node, { entries }: Transaction, member: boolean): IpamInput {
    const last = entriesOf(node).find((entry) => entry.number === number);
    const entry = { name, number, attachments: 0, blocks: [], want: [], released: [], ends: [], ...last, member };
    return {
      node: asMember(node, [entry]),
      pools: pool ? [pool] : [],
      blockIndex: this.#blockIndex,
      namespaces: [],
      everyNamespaceExists: false,
      entries,
      ledger: readLedger(this.store.directory) ?? EMPTY_LEDGER,
      settings: this.#settings,
      now: Date.now(),
    };
  }
}
