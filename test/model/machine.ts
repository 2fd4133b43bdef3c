import { leasedCandidates } from "../../cni/addresses/candidates.ts";
import { type Choice, choose } from "../../cni/addresses/choose.ts";
import { CniError } from "../../cni/protocol/errors.ts";
import type { AddressRequest } from "../../cni/protocol/runtime-config.ts";
import { usageOf } from "../../cni/store/entries.ts";
import { LeakCollector } from "../../controller/agent/ipam/collector.ts";
import { decideLeases } from "../../controller/agent/ipam/decide.ts";
import { inDefaultNetwork } from "../../controller/agent/ipam/input.ts";
import { findConflicts, leasedBlocksOf } from "../../controller/agent/ipam/leased-blocks.ts";
import { EMPTY_LEDGER } from "../../controller/agent/ipam/ledger.ts";
import { BlockIndex } from "../../controller/api/block-index.ts";
import { BLOCKS, NAMESPACES, NODES, POOLS } from "../../controller/api/index.ts";
import { isSame } from "../../controller/api/parse.ts";
import { View } from "./store.ts";
import type { World } from "./world.ts";

const SETTINGS = { cooldown: 20_000, blockGrace: 60_000 };

/** A pod that has been sent to a machine. It is live once it has addresses. */
export interface Sandbox {
  key: string;
  request: AddressRequest;
  addresses?: string[];
}

/** A node's agent, plugin, address store and pods. */
export class Machine {
  readonly name: string;
  view: View;
  sandboxes: Sandbox[];
  entries;
  /** Since when its blocks may be in quarantine. */
  goneSince: number | undefined;
  readonly #world: World;
  #leases;
  #ledger;
  #collector: LeakCollector;
  #node;

  constructor(world: World, name: string) {
    this.#world = world;
    this.name = name;
    this.boot();
  }

  /** Nothing on a node outlives a boot. */
  boot(): void {
    this.sandboxes = [];
    this.entries = { allocations: new Map(), freed: [], waiting: [] };
    this.#leases = undefined;
    this.#ledger = EMPTY_LEDGER;
    this.restartAgent();
  }

  restartAgent(): void {
    this.view = new View(this.#world.store);
    this.#collector = new LeakCollector();
    this.#node = undefined;
  }

  /** One reconcile of the agent, of which only the first `writes` happen. */
  reconcile(writes = Infinity): void {
    const { now, store, underWay } = this.#world;
    const { name, entries, view } = this;
    const node = view.of(NODES).get(name) ?? this.#node;
    if (!node) return;
    this.#node = node;
    const liveness = { isDead: (key) => !this.sandboxes.some((sandbox) => sandbox.key === key) };
    for (const key of this.#collector.findLeaks({ liveness }, { entries }, now)) this.#free(key);
    const input = {
      holder: inDefaultNetwork(node),
      pools: view.of(POOLS).values(),
      blockIndex: new BlockIndex(view.of(BLOCKS).values()),
      namespaces: view.of(NAMESPACES).values(),
      everyNamespaceExists: true,
      entries,
      ledger: this.#ledger,
      settings: SETTINGS,
      now,
    };
    this.#world.fenced += findConflicts(input, leasedBlocksOf(input)).size;
    const decision = decideLeases(input);
    if (writes >= 1) this.#leases = decision.leases;
    if (writes >= 2) this.#ledger = decision.ledger;
    const report = { version: 1, addresses: [], mode: "auto", ...decision.report };
    if (writes < 3 || isSame(report, node.report)) return;
    const annotations = { "podwire.io/report": JSON.stringify(report) };
    underWay.push(() => store.patch(NODES, { name }, { annotations }));
  }

  /** One try of the plugin's ADD. */
  add(sandbox: Sandbox, mayWait: boolean): void {
    const { entries } = this;
    const { key, request } = sandbox;
    const { now, tally } = this.#world;
    this.#stopWaiting(key);
    let choice: Choice;
    try {
      choice = choose(leasedCandidates(this.#leases, request), usageOf(entries), now, mayWait);
    } catch (error) {
      if (error instanceof CniError) return;
      throw error;
    }
    if (choice.awaited?.pool) entries.waiting.push({ key, at: now, pool: choice.awaited.pool });
    if (!choice.picks) return;
    sandbox.addresses = choice.picks.map(({ address }) => String(address));
    entries.allocations.set(key, sandbox.addresses);
    tally[request.sticky ? "sticky" : request.staticAddresses.length > 0 ? "static" : "ordinary"]++;
  }

  /** Without a DEL, its addresses stay recorded. */
  end(sandbox: Sandbox, withDel: boolean): void {
    this.sandboxes = this.sandboxes.filter((other) => other !== sandbox);
    if (withDel) this.#free(sandbox.key);
  }

  #free(key: string): void {
    const addresses = this.entries.allocations.get(key);
    if (addresses) this.entries.freed = [...this.entries.freed.slice(-50), { at: this.#world.now, addresses }];
    this.entries.allocations.delete(key);
    this.#stopWaiting(key);
  }

  #stopWaiting(key: string): void {
    this.entries.waiting = this.entries.waiting.filter((entry) => entry.key !== key);
  }
}
