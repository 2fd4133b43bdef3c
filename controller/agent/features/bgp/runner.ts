// Keeps the speaker in step with the BGPPeers and with what the node can deliver.

import type { Prefix } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { type BgpPeer, readBgpPeer } from "../../../api/bgp-peer.ts";
import { BGP_PEERS } from "../../../api/index.ts";
import type { Report } from "../../../api/report.ts";
import { Informer } from "../../../runtime/informer.ts";
import { detailsOf } from "../../../runtime/log.ts";
import { unlessAborted } from "../../../store/waiting.ts";
import type { Uplink } from "../../kernel/underlay.ts";
import type { AgentContext, FeatureRunner, NodeState } from "../index.ts";
import { LoadBalancers } from "./load-balancers.ts";
import { addBgpMetrics } from "./metrics.ts";
import { type Outcome, outcomeOf } from "./outcome.ts";
import { Passwords } from "./passwords.ts";
import {
  announcementOf,
  deliverable,
  type PlannedSession,
  planSessions,
  routedFamilies,
  withLastGateways,
} from "./plan.ts";
import { SessionReporter } from "./reporter.ts";
import type { WantedSession } from "./speaker/contract.ts";
import { SpeakerThread } from "./thread.ts";

/** How often password files are read again, and sessions that are down are looked at. */
const RESYNC_MS = 2000;
/** How long a reconcile waits for the speaker to send a withdrawal. */
const WITHDRAW_MS = 1000;

export class BgpRunner implements FeatureRunner {
  readonly #context: AgentContext;
  readonly #peers: Informer<BgpPeer>;
  readonly #passwords: Passwords;
  readonly #speaker: SpeakerThread;
  readonly #reporter: SessionReporter;
  #balancers: LoadBalancers | undefined;
  /** The BGPPeers as they could last be read, so that a bad edit ends no session. */
  #readable = new Map<string, BgpPeer>();
  /** Undefined until the first reconcile. `ranges` is undefined on a node that stands by. */
  #served: { state: NodeState; ranges: Prefix[] | undefined } | undefined;
  #uplinks: Uplink[] = [];
  #outcomes: Outcome[] = [];
  #resync: NodeJS.Timeout | undefined;
  #isStopped = false;

  constructor(context: AgentContext) {
    const { store, log, registry, settings, informers } = context;
    const onChange = (): void => void this.#sync();
    this.#context = context;
    this.#peers = new Informer(store, BGP_PEERS, { read: readBgpPeer, optional: true, onChange, log });
    this.#passwords = new Passwords(context, onChange);
    this.#speaker = new SpeakerThread(log, onChange);
    this.#reporter = new SessionReporter(context);
    informers.nodes.subscribe(onChange);
    addBgpMetrics(registry, settings.nodeName, () => this.#outcomes);
  }

  async run(signal: AbortSignal): Promise<void> {
    await this.#peers.run(signal);
    this.#isStopped = true;
    clearTimeout(this.#resync);
    this.#passwords.watch([]);
    this.#balancers?.close();
    await this.#speaker.stop();
  }

  async leased(state: NodeState, held: Prefix[] | undefined, isProgrammed: boolean): Promise<void> {
    const before = this.#served?.ranges ?? [];
    const isIn = (ranges: Prefix[], cidr: Prefix): boolean => ranges.some((other) => other.equals(cidr));
    const ranges = held && deliverable(state, held).filter((cidr) => isProgrammed || isIn(before, cidr));
    this.#served = { state, ranges };
    const sent = this.#sync();
    if (before.every((cidr) => isIn(ranges ?? [], cidr))) return;
    await unlessAborted(sent, AbortSignal.timeout(WITHDRAW_MS)).catch(() => {});
  }

  reported(): Partial<Report> {
    return { bgp: this.#reporter.report };
  }

  /** Never rejects: the node's pods are served whatever happens here. */
  async #sync(): Promise<void> {
    if (this.#isStopped || !this.#served || !this.#peers.synced) return;
    clearTimeout(this.#resync);
    try {
      await this.#apply(this.#served.state, this.#served.ranges);
    } catch (error) {
      this.#context.log.error(detailsOf(error), `cannot update the BGP sessions: ${messageOf(error)}`);
    }
  }

  #apply({ datapath, underlay }: NodeState, ranges: Prefix[] | undefined): Promise<void> {
    const { informers, settings } = this.#context;
    const { uplinks } = datapath.localNode;
    const peers = Array.from(this.#peers.values(), (peer) =>
      peer.spec ? peer : (this.#readable.get(peer.name) ?? peer),
    );
    this.#readable = new Map(peers.map((peer) => [peer.name, peer]));
    // Not the state's Node, which outlasts a deleted one.
    const node = informers.nodes.get(settings.nodeName);
    // A gateway that is gone counts only while its session stands, or the node would dial it for good.
    const inUse = this.#uplinks.filter(({ gateway }) => this.#speaker.states.get(String(gateway))?.established);
    this.#uplinks = withLastGateways(uplinks, inUse);
    const sessions =
      node && ranges ? planSessions(peers, { node, uplinks: this.#uplinks, present: underlay.present }) : [];
    if (sessions.length > 0) this.#resync = setTimeout(() => void this.#sync(), RESYNC_MS);
    this.#watchFor(sessions);

    const pools = [...informers.pools.values()];
    const balanced = node && this.#balancers?.servedBy(node);
    const passwords = sessions.map(({ spec }) => spec.password && this.#passwords.read(spec.password));
    const sent = this.#speaker.want(
      sessions.flatMap(({ spec, router, settings }, index): WantedSession[] => {
        if (!settings) return [];
        const password = passwords[index];
        const signed = typeof password === "string" ? { ...settings, password } : undefined;
        const announcement = announcementOf(spec, { ranges: ranges ?? [], pools, balanced });
        return [{ router: String(router), settings: spec.password ? signed : settings, announcement }];
      }),
    );
    this.#outcomes = sessions.map((session, index) => {
      const password = passwords[index];
      const state = this.#speaker.states.get(String(session.router));
      return outcomeOf(session, state, typeof password === "object" ? password : undefined);
    });
    this.#reporter.update(this.#outcomes, routedFamilies(sessions, uplinks), this.#balancers?.failure);
    return sent;
  }

  /** Watches Secrets and Services only while a session needs them. */
  #watchFor(sessions: PlannedSession[]): void {
    this.#passwords.watch(sessions.flatMap(({ spec }) => spec.password ?? []));
    if (sessions.some(({ spec }) => spec.loadBalancers.length > 0)) {
      this.#balancers ??= new LoadBalancers(this.#context, () => void this.#sync());
    } else {
      this.#balancers?.close();
      this.#balancers = undefined;
    }
  }
}
