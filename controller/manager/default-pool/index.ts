// The default pool: made when there is no pool at all, from the settings or else from the cluster's own ranges.
// detect.ts chooses those, stated.ts reads the ConfigMaps that state them, and write.ts makes and updates the pool.

import { Address } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { POOLS } from "../../api/index.ts";
import { configuredText, DEFAULT_POOL, type Pool } from "../../api/pool.ts";
import type { Subject } from "../../api/warning.ts";
import type { Daemon } from "../../runtime/index.ts";
import type { Store } from "../../store/index.ts";
import { pause, unlessAborted } from "../../store/waiting.ts";
import type { Cluster } from "../plan/cluster.ts";
import type { Changes } from "../sync/reconciler.ts";
import type { Write } from "../sync/writes.ts";
import { detectRanges } from "./detect.ts";
import { fetchStated, mismatchWarnings, type Stated } from "./stated.ts";
import { createPool, cutRanges, poolUpdate, type Ranges } from "./write.ts";

/** How often the ConfigMaps are read again. The controller may get them, and not watch them. */
const REFRESH_MS = 5 * 60_000;
const SUBJECT: Subject = { apiVersion: POOLS.apiVersion, kind: POOLS.kind, name: DEFAULT_POOL };

/** Looks after the default pool for one term of leadership. */
export class DefaultPool {
  readonly #daemon: Daemon;
  readonly #settings: Ranges;
  readonly #informer: Write["informer"];
  #stated: Stated = { found: [], unreadable: [] };
  #firstNodeSeenAt: number | undefined;
  #awaited: string | undefined;

  constructor(daemon: Daemon, settings: Ranges, informer: Write["informer"]) {
    this.#daemon = daemon;
    this.#settings = settings;
    this.#informer = informer;
  }

  /** Keeps the stated ranges fresh for `changes`. It runs apart from reconciles, so that it never delays a lease. */
  async run(signal: AbortSignal): Promise<void> {
    const { store, log } = this.#daemon;
    while (!signal.aborted) {
      try {
        this.#stated = await unlessAborted(fetchStated(store), signal);
        for (const problem of this.#stated.unreadable) log.debug(problem);
      } catch (error) {
        if (!signal.aborted) log.warn(`cannot compare the pools with the cluster's pod range: ${messageOf(error)}`);
      }
      await pause(REFRESH_MS, signal);
    }
  }

  /** For a cluster that has pools: the write that a change of the settings needs, and where pools and cluster differ. */
  changes(pools: Pool[]): Changes {
    const send = poolUpdate(pools, this.#settings);
    return send
      ? { writes: [this.#write(send)], warnings: [] }
      : { writes: [], warnings: mismatchWarnings(this.#stated, pools) };
  }

  /** For a cluster with no pool: the write that makes one, or none while it is too early. Rejects if it cannot tell. */
  async creation(cluster: Cluster): Promise<Write[]> {
    const { store, log, recorder } = this.#daemon;
    const { clusterCidr, blockSize } = this.#settings;
    if (clusterCidr) return [this.#write(() => createPool(store, cutRanges(clusterCidr, blockSize)))];

    const stated = await fetchStated(store);
    const nodes = [...cluster.nodes.values()];
    this.#firstNodeSeenAt = nodes.length > 0 ? (this.#firstNodeSeenAt ?? performance.now()) : undefined;
    const waitedMs = performance.now() - (this.#firstNodeSeenAt ?? performance.now());
    const apiService = Address.tryParse(process.env.KUBERNETES_SERVICE_HOST ?? "");
    const detection = detectRanges({ ...cluster, stated, apiService, now: Date.now(), waitedMs });
    for (const problem of stated.unreadable) recorder.warn(SUBJECT, "ClusterCIDRUnreadable", problem);

    if (detection.kind === "unknown") {
      const fix = "set clusterCidr, or correct the ConfigMap or the controller's ClusterRole";
      throw new Error(`cannot make the default pool: ${stated.unreadable[0]}; ${fix}`);
    }
    if (detection.kind === "pending") {
      if (detection.awaited !== this.#awaited) log.info(`the default pool waits for ${detection.awaited}`);
      this.#awaited = detection.awaited;
      return [];
    }
    const podCidrs = nodes.flatMap((node) => node.podCidrs);
    const { ranges, source } = detection;
    const cuts = cutRanges(ranges, blockSize, podCidrs);
    async function create(): Promise<void> {
      const { uid } = (await createPool(store, cuts, source)).metadata;
      recorder.inform({ ...SUBJECT, uid }, "PoolCreated", `took ${configuredText(cuts)} from ${source}`);
    }
    return [this.#write(create)];
  }

  #write(send: (store: Store) => Promise<unknown>): Write {
    return { action: "write the default pool", informer: this.#informer, name: DEFAULT_POOL, send };
  }
}
