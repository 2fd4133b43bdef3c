// Proves the direct paths to the peers that may have one. A request goes both directly, between pods' addresses, and
// as the tunnel's packets go; the peer's agent replies to each by the way that it came.
import { randomInt } from "node:crypto";
import { DIRECT_PROBE_PORT, PROBE_GROUP } from "@podwire/shared/contracts/marks";
import { AddressSet, type Prefix } from "@podwire/shared/ip";
import { PacketLog } from "@podwire/shared/netlink/nflog";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import type { AgentSettings } from "../../../config/index.ts";
import { RateLimiter } from "../../../runtime/rate-limiter.ts";
import { sendDatagram } from "../../kernel/udp.ts";
import type { Adjacency, Choice } from "../adjacency.ts";
import type { Datapath } from "../datapath.ts";
import { Coverage } from "./coverage.ts";
import { afterReply, type PathState, startingFrom } from "./decide.ts";
import { type Remembered, readPaths, recallPath, writePaths } from "./memory.ts";
import { decodeProbe, encodeProbe, MAX_NONCE, MAX_PROBE_BYTES, type Probe, type Way } from "./message.ts";
import { masqueradedThroughTunnel } from "./pinned.ts";
import { MAX_REQUESTS_PER_SECOND, nextRequestMs, SILENCE_MS, spreadMs } from "./schedule.ts";

const IDLE_POLL_MS = 500;
/** The poll interval while a path is being decided or moved, so that both ends move together. */
const FAST_POLL_MS = 20;
const FAST_FOR_MS = 1000;
/** The least time between two requests to one peer. */
const MIN_GAP_MS = 100;
/** The least time between two conntrack dumps. */
const PINS_FRESH_MS = 1000;

/** This end of the path to one peer, in one family. */
export interface Pair {
  adjacency: Adjacency;
  state: PathState;
  muted: boolean;
  /** It was given the tunnel for want of any reply, and none has come since. */
  unanswered: boolean;
  /** The nonces of the request that awaits its reply, and of the one before, whose direct reply may come late. */
  nonces: [number, number?];
  /** Present for a path through routers. `asked` are the blocks that those two requests went to. */
  routed?: { coverage: Coverage; asked: [Prefix?, Prefix?] };
  dueAt?: number;
  firstSentAt?: number;
  sentAt: number;
}

const hasUnproven = ({ routed, adjacency }: Pair): boolean => routed?.coverage.isWhole(adjacency.blocks) === false;

export interface ProberEvents {
  /** A path has changed, or something else that the node's plan or report holds. */
  changed(): void;
  moved(adjacency: Adjacency, to: Way): void;
  failed(message: string): void;
}

type Settings = Pick<AgentSettings, "stateDir" | "vxlanPort">;

export class Prober {
  /** Why this node can answer no probe. */
  readonly failure: string | undefined;
  readonly #settings: Settings;
  readonly #netlink: Netlink;
  readonly #events: ProberEvents;
  readonly #log: PacketLog | undefined;
  readonly #pairs = new Map<string, Pair>();
  /** Rate-limits conntrack dumps, which take half a second on a busy node. */
  readonly #pinsLimiter = new RateLimiter(200, { maxPauseMs: 15_000 });
  #pins: { at: number; addresses: AddressSet } | undefined;
  #remembered: Remembered | undefined;
  #bySender = new Map<string, Pair>();
  #datapath: Datapath | undefined;
  #indexOf: (link: string) => number | undefined = () => undefined;
  #timer: NodeJS.Timeout | undefined;
  #fastUntil = 0;
  #budget = { requests: 0, at: 0 };
  #unsaved = false;

  constructor(settings: Settings, netlink: Netlink, events: ProberEvents) {
    this.#settings = settings;
    this.#netlink = netlink;
    this.#events = events;
    this.#remembered = readPaths(settings.stateDir);
    try {
      this.#log = new PacketLog(PROBE_GROUP, MAX_PROBE_BYTES);
    } catch (error) {
      this.failure = messageOf(error);
    }
  }

  /** The pairs that are probed. */
  get pairs(): Pair[] {
    return [...this.#bySender.values()];
  }

  /** The chosen path, for the planner. A pair that is new starts from the path that it has. */
  readonly choose = (adjacency: Adjacency): Choice => {
    let pair = this.#pairs.get(adjacency.key);
    if (!pair) {
      const state = recallPath(this.#netlink, this.#remembered ?? {}, adjacency);
      pair = { adjacency, state, muted: false, unanswered: false, nonces: [randomInt(MAX_NONCE)], sentAt: -Infinity };
      this.#pairs.set(adjacency.key, pair);
      this.#unsaved = true;
    }
    return pair.state.drainUntil === undefined ? pair.state.path : "draining";
  };

  /** Updates the pairs to probe. Call it once the kernel has the datapath's routes and rules, which probes need. */
  setDatapath(datapath: Datapath, indexOf: (link: string) => number | undefined): void {
    this.#datapath = datapath;
    this.#indexOf = indexOf;
    this.#remembered = undefined;
    if (this.#pairs.size === 0) return;
    const current = new Map(datapath.peers.flatMap(({ adjacencies }) => adjacencies.map((each) => [each.key, each])));
    const now = performance.now();
    this.#bySender = new Map();
    for (const [key, pair] of this.#pairs) {
      const adjacency = current.get(key);
      const isChanged = adjacency !== pair.adjacency;
      if (!adjacency) this.#unsaved = this.#pairs.delete(key);
      else pair.adjacency = adjacency;
      if (!adjacency?.probe) continue;
      this.#bySender.set(String(adjacency.probe.to), pair);
      if (pair.dueAt === undefined) this.#fastUntil = now + FAST_FOR_MS;
      pair.dueAt ??= now + spreadMs(current.size);
      pair.routed = adjacency.isRouted ? (pair.routed ?? { coverage: new Coverage(), asked: [] }) : undefined;
      if (isChanged && hasUnproven(pair)) pair.dueAt = Math.min(pair.dueAt, now + spreadMs(current.size));
    }
    this.#timer ??= setTimeout(this.#tick, 0);
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#log?.close();
  }

  readonly #tick = (): void => {
    try {
      this.#receive();
      this.#request();
      this.#save();
    } catch (error) {
      this.#events.failed(`cannot probe the paths to peers: ${messageOf(error)}`);
    }
    const waitMs = performance.now() < this.#fastUntil ? FAST_POLL_MS : IDLE_POLL_MS;
    this.#timer = this.#pairs.size > 0 ? setTimeout(this.#tick, waitMs) : undefined;
  };

  #receive(): void {
    const { entries = [], overrun } = this.#log?.drain() ?? {};
    const heard = entries.flatMap(({ packet }) => decodeProbe(packet) ?? []);
    // Of the two replies to a request, the direct one says more.
    for (const { probe, cameBy } of heard.sort((a, b) => Number(a.cameBy === "vxlan") - Number(b.cameBy === "vxlan"))) {
      const pair = this.#bySender.get(String(probe.sender));
      // After an overrun, a direct probe may have been lost in this host.
      if (!pair || (overrun && cameBy === "vxlan")) continue;
      if (probe.kind === "request") this.#reply(pair, probe, cameBy);
      else this.#onReply(pair, probe, cameBy);
    }
  }

  #reply(pair: Pair, request: Probe, way: Way): void {
    const { path } = pair.state;
    const pinned = way === "direct" && path === "vxlan" && (hasUnproven(pair) || this.#isPinned(pair));
    this.#send(pair, way, { kind: "reply", nonce: request.nonce, pinned });
    // A request could be forged, so it only prompts one of this end's.
    if (!path || (request.path && request.path !== path)) this.#hurry(pair);
  }

  #onReply(pair: Pair, reply: Probe, cameBy: Way): void {
    const [open, last] = pair.nonces;
    const before = pair.state;
    const { routed } = pair;
    if (reply.nonce === last && cameBy === "direct") {
      pair.state = { ...before, misses: 0 };
      routed?.coverage.note(routed.asked[1], true);
    }
    if (reply.nonce !== open) return;
    const now = performance.now();
    pair.nonces = [randomInt(MAX_NONCE), open];
    if (routed) {
      routed.coverage.note(routed.asked[0], cameBy === "direct");
      routed.asked = [undefined, routed.asked[0]];
    }
    // One block that passes says nothing of the next.
    if (cameBy === "direct" && hasUnproven(pair)) {
      pair.state = { ...before, misses: 0 };
      this.#hurry(pair);
      return;
    }
    const state = afterReply(before, { reply, cameBy, now, muted: pair.muted, isPinned: () => this.#isPinned(pair) });
    pair.dueAt = now + nextRequestMs(state, this.#bySender.size);
    if (pair.unanswered) this.#events.changed();
    pair.unanswered = false;
    this.#update(pair, state);
  }

  #update(pair: Pair, state: PathState): void {
    const before = pair.state;
    pair.state = state;
    this.#unsaved ||= state.epoch !== before.epoch || state.path !== before.path;
    if (state.path === before.path && state.drainUntil === before.drainUntil) return;
    this.#events.changed();
    if (!state.path || state.path === before.path) return;
    // Probe at once, which tells the peer of the move.
    this.#hurry(pair);
    if (before.path) this.#events.moved(pair.adjacency, state.path);
    if (before.path !== "direct") return;
    // Probe the other direct paths soon: what has closed one has often closed others.
    const now = performance.now();
    for (const other of this.#bySender.values()) {
      const isSpared = other.state.path !== "direct" || now - other.sentAt < SILENCE_MS;
      if (!isSpared) other.dueAt = Math.min(other.dueAt ?? 0, now + spreadMs(this.#bySender.size));
    }
  }

  #hurry(pair: Pair): void {
    pair.dueAt = Math.min(pair.dueAt ?? 0, pair.sentAt + MIN_GAP_MS);
    this.#fastUntil = performance.now() + FAST_FOR_MS;
  }

  #request(): void {
    const now = performance.now();
    const earned = ((now - this.#budget.at) * MAX_REQUESTS_PER_SECOND) / 1000;
    this.#budget = { requests: Math.min(MAX_REQUESTS_PER_SECOND, this.#budget.requests + earned), at: now };
    const due = this.#bySender
      .values()
      .filter(({ dueAt = 0 }) => dueAt <= now)
      .toArray()
      .sort((a, b) => a.sentAt - b.sentAt)
      .slice(0, Math.floor(this.#budget.requests));
    this.#budget.requests -= due.length;
    for (const pair of due) {
      pair.firstSentAt ??= now;
      if (!pair.state.path && now - pair.firstSentAt > SILENCE_MS) {
        pair.unanswered = pair.nonces[1] === undefined;
        this.#update(pair, startingFrom("vxlan", pair.state.epoch));
      }
      if (!pair.state.path) this.#fastUntil = now + FAST_FOR_MS;
      pair.sentAt = now;
      if (pair.routed) pair.routed.asked[0] = pair.routed.coverage.next(pair.adjacency.blocks);
      pair.dueAt = now + nextRequestMs(pair.state, this.#bySender.size);
      const request = { kind: "request", nonce: pair.nonces[0], pinned: false } as const;
      // Send the direct probe twice where one has gone missing, so that a lossy link does not pass for a closed one.
      const hasMisses = pair.state.path !== "vxlan" && pair.state.misses > 0;
      for (const way of hasMisses ? (["direct", "direct", "vxlan"] as const) : (["direct", "vxlan"] as const)) {
        this.#send(pair, way, request);
      }
    }
  }

  #send(pair: Pair, way: Way, fields: Pick<Probe, "kind" | "nonce" | "pinned">): void {
    const { probe, link, endpoint } = pair.adjacency;
    if (!probe) return;
    const { path, epoch } = pair.state;
    const data = encodeProbe({ ...fields, sender: probe.from, path, epoch, muted: pair.muted });
    let muted = false;
    try {
      if (way === "vxlan") {
        sendDatagram(endpoint, this.#settings.vxlanPort, data, { from: this.#datapath?.localNode.tunnelSource });
      } else {
        const options = { from: probe.from, transparent: true, link: this.#indexOf(link) };
        const block = fields.kind === "request" ? pair.routed?.asked[0] : undefined;
        sendDatagram(block?.first ?? probe.to, DIRECT_PROBE_PORT, data, options);
      }
    } catch (error) {
      // Netfilter answers a drop with EPERM. Any other failure is the path's, as when WireGuard knows no peer for a pod.
      muted = hasCode(error, "EPERM", "EACCES", "EMFILE", "ENFILE", "ENOMEM");
    }
    if (way !== "direct" || muted === pair.muted) return;
    pair.muted = muted;
    this.#events.changed();
  }

  /**
   * Whether a move would reset a connection with the peer. The last dump stands until another is due: two busy ends
   * would seldom have a fresh one at the same time.
   */
  #isPinned({ adjacency }: Pair): boolean {
    if (performance.now() - (this.#pins?.at ?? -Infinity) > PINS_FRESH_MS && this.#pinsLimiter.isDue) {
      this.#pins = undefined;
      const list = (): void => {
        const addresses = AddressSet.of(masqueradedThroughTunnel(this.#datapath?.localNode.gateways ?? []));
        this.#pins = { at: performance.now(), addresses };
      };
      this.#pinsLimiter.run(list).catch((error) => this.#events.failed(messageOf(error)));
    }
    const pinned = this.#pins?.addresses;
    return !pinned || pinned.contains(adjacency.address) || adjacency.blocks.some((block) => pinned.overlaps(block));
  }

  #save(): void {
    if (!this.#unsaved || performance.now() < this.#fastUntil) return;
    this.#unsaved = false;
    const decided = this.#pairs.entries().flatMap(
      ([
        key,
        {
          state: { path, epoch },
        },
      ]) => (path ? [[key, { path, epoch }]] : []),
    );
    writePaths(this.#settings.stateDir, Object.fromEntries(decided));
  }
}
