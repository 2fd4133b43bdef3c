// The flow log. rules.ts has the kernel log first packets, describe.ts names their pods and rules, ring.ts keeps the
// latest, and server.ts gives them to `podwire flows`. It is part of the policy feature, since it reads the same table.

import { setTimeout as pause } from "node:timers/promises";
import { FLOW_GROUP } from "@podwire/shared/contracts/marks";
import { AddressSet, type Prefix } from "@podwire/shared/ip";
import { listAddresses } from "@podwire/shared/netlink/address";
import { findConnections } from "@podwire/shared/netlink/netfilter";
import { PacketLog, readHeaders } from "@podwire/shared/netlink/nflog";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import { Counter } from "prom-client";
import { type Flow, VERDICTS, type Verdict } from "../../../../api/policy/flow.ts";
import { DIRECTIONS } from "../../../../api/policy/rule.ts";
import type { Fault } from "../../../../api/warning.ts";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { refusalOf } from "../../../kernel/requirements.ts";
import type { AgentContext } from "../../index.ts";
import { OUTCOMES } from "../compile/chains.ts";
import { readCounters } from "../compile/counters.ts";
import type { Subject } from "../compile/subjects.ts";
import { describe, hasPorts, type Knowledge, type Sighting } from "./describe.ts";
import { FlowRing } from "./ring.ts";
import { withFlowLog } from "./rules.ts";

/** Enough for an IPv6 header, a few options and the ports. */
const SNAP_BYTES = 96;
const BATCH = 32;
/** Time for the kernel to send a batch that is not full. */
const FLUSH_MS = 100;
/** How long allowed connections are recorded after the last request for them. */
export const RECORD_ALLOWED_MS = 10 * 60_000;
const REMEDY = `load nft_log, nft_limit and nfnetlink_log, leave nflog group ${FLOW_GROUP} to podwire, and restart the agent`;

export class FlowLog {
  readonly ring = new FlowRing();
  /** Why nothing is logged. Policy is enforced all the same. */
  fault: Fault | undefined;
  readonly #context: AgentContext;
  readonly #onRequest: () => void;
  readonly #listeners = new Set<(flows: Flow[]) => void>();
  readonly #judged = { denied: 0, audit: 0, allowed: 0 };
  readonly #logged = { denied: 0, audit: 0, allowed: 0 };
  #log: PacketLog | undefined;
  #knowledge: Knowledge | undefined;
  #counters: Map<string, number> | undefined;
  #recordsAllowedUntil = 0;

  /** `onRequest` is called when allowed connections are newly asked for. */
  constructor(context: AgentContext, onRequest: () => void) {
    const { settings, registry, log } = context;
    this.#context = context;
    this.#onRequest = onRequest;
    if (settings.logFlows) {
      this.subscribe((flows) => {
        for (const { from, to, ...flow } of flows) {
          log.info(
            { flow: { ...flow, from: { ...from, labels: undefined }, to: { ...to, labels: undefined } } },
            "flow",
          );
        }
      });
    }
    const leftOut = async (): Promise<Record<Verdict, number>> => {
      await this.settle().catch((error) => log.warn(`cannot count the flows: ${messageOf(error)}`));
      return this.leftOut;
    };
    const highest = { denied: 0, audit: 0, allowed: 0 };
    new Counter({
      name: "podwire_flows_left_out_total",
      help: "First packets that policy judged, and that are in no flow that the node remembers.",
      labelNames: ["verdict"],
      registers: [registry],
      async collect() {
        const now = await leftOut();
        for (const verdict of VERDICTS) {
          this.inc({ verdict }, Math.max(0, now[verdict] - highest[verdict]));
          highest[verdict] = Math.max(now[verdict], highest[verdict]);
        }
      },
    });
  }

  get recordsAllowed(): boolean {
    return performance.now() < this.#recordsAllowedUntil;
  }

  /** As of the last `settle`. */
  get leftOut(): Record<Verdict, number> {
    const of = (verdict: Verdict): number =>
      Math.max(0, this.#judged[verdict] - this.#logged[verdict]) + this.ring.evicted[verdict];
    return { denied: of("denied"), audit: of("audit"), allowed: of("allowed") };
  }

  /** Gives whether that is new. */
  requestAllowed(): boolean {
    const isNew = !this.recordsAllowed;
    this.#recordsAllowedUntil = performance.now() + RECORD_ALLOWED_MS;
    if (isNew) this.#onRequest();
    return isNew;
  }

  subscribe(listener: (flows: Flow[]) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** The table with the rules that log, if the kernel takes them. */
  async addTo(table: Table): Promise<Table> {
    if (!this.#log && !this.fault) {
      try {
        [this.fault] = await refusalOf(withFlowLog(table), "the rules that log flows", REMEDY);
        if (this.fault) return table;
        this.#log = new PacketLog(FLOW_GROUP, SNAP_BYTES, BATCH);
        this.#counters = readCounters();
      } catch (error) {
        this.fault = { problem: `flows are not logged: ${messageOf(error)}`, remedy: REMEDY };
      }
    }
    return this.#log ? withFlowLog(table) : table;
  }

  /** Call it when the kernel has new rules. Undefined says that it has none. */
  setKnowledge(knowledge: Knowledge | undefined): void {
    this.#knowledge = knowledge;
    if (knowledge) return;
    this.#log?.close();
    this.#log = this.#counters = this.fault = undefined;
  }

  /** Takes what the kernel has logged. */
  drain(): void {
    const knowledge = this.#knowledge;
    const entries = knowledge && this.#log?.drain().entries;
    if (!knowledge || !entries?.length) return;
    const pooled = this.#pooled;
    const sightings = entries.flatMap(({ packet, prefix }) => {
      const [headers, rule] = [readHeaders(packet), OUTCOMES.find(({ chain }) => chain === prefix)];
      if (!headers || !rule) return [];
      const { protocol, transport } = headers;
      const port = hasPorts(protocol) && transport.length >= 4 ? transport.readUInt16BE(2) : undefined;
      return describe({ ...headers, port }, rule.direction, rule.outcome, knowledge, pooled);
    });
    for (const { verdict } of sightings) this.#logged[verdict]++;
    this.#record(sightings);
  }

  /** Reads how many packets the kernel has judged, and then waits for those that it is still to log. */
  async settle(): Promise<void> {
    const before = this.#counters;
    if (!before) return;
    this.#counters = readCounters();
    for (const { chain, outcome } of OUTCOMES) {
      const [was = 0, is = 0] = [before.get(chain), this.#counters.get(chain)];
      // A chain that was written again counts from zero.
      this.#judged[outcome === "held" ? "denied" : outcome] += is >= was ? is - was : is;
    }
    await pause(FLUSH_MS);
    this.drain();
  }

  /**
   * Records the connections that these pods already have. A pool's connection to its database may be weeks old, and a
   * policy that left it out would fail only at the next restart.
   */
  addEstablished(subjects: Subject[]): void {
    const knowledge = this.#knowledge;
    if (!knowledge || !this.#log || subjects.length === 0) return;
    const addresses = subjects.flatMap(({ link }) => link.addresses);
    const own = AddressSet.of(addresses);
    const host = AddressSet.of(withNetlink(listAddresses).map(({ address }) => address));
    for (const [family, group] of Map.groupBy(addresses, (address) => address.family)) {
      const query = { family, hints: group.map((address) => address.toBytes()) };
      // What the node itself sends is never judged.
      const found = findConnections(query, ({ answered, original }) => answered && !host.contains(original.source));
      const sightings = found.flatMap(({ original: { source, protocol }, reply }) => {
        const packet = { source, destination: reply.source, protocol, port: reply.sourcePort };
        return DIRECTIONS.filter((way) => own.contains(way === "egress" ? source : reply.source)).map((direction) =>
          describe(packet, direction, undefined, knowledge, this.#pooled),
        );
      });
      this.#record(sightings.filter(({ verdict }) => verdict !== "denied"));
    }
  }

  get #pooled(): Prefix[] {
    return this.#context.state()?.datapath.localNode.pooled ?? [];
  }

  #record(sightings: Sighting[]): void {
    const time = new Date().toISOString();
    const changed = [...new Set(sightings.map((sighting) => this.ring.add(sighting, time)))];
    for (const listener of this.#listeners) listener(changed);
  }
}
