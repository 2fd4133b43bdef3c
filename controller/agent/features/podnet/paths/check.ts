// `doctor`'s check of the paths to peers. An answer from a peer's agent or from its kernel will do.

import { setTimeout as pause } from "node:timers/promises";
import { messageOf } from "@podwire/shared/system/text";
import { quoted } from "../../../../api/values.ts";
import type { Fault } from "../../../../api/warning.ts";
import { UsageError } from "../../../../config/usage-error.ts";
import { PING_PORT, PING_WAIT_MS, udpPing } from "../../../kernel/udp-ping.ts";
import type { PeerState } from "../../../transport/peer.ts";
import { type Check, someOf } from "../../check.ts";
import type { NodeState } from "../../index.ts";
import { Echo, Muted } from "./echo.ts";
import { examine, largestArriving, narrowRemedy, type Ping } from "./examine.ts";
import { pendingTargetsOf, spreadOver, type Target, targetsOf, waysFrom } from "./targets.ts";

/**
 * The most peers to probe. Each peer on the link takes an entry of the neighbour table, which by default holds 1,024.
 */
const MAX_PEERS = 256;
const MAX_MEASURED = 4;
const POLL_MS = 20;
/** How long to wait for another `doctor` on the node to finish its probes. */
const TURN_MS = 30_000;

export const checkPeers: Check = async ({ settings, state: read, peer: only, note }) => {
  const state = await read();
  const peers = state.datapath.peers.filter(({ name }) => only === undefined || name === only);
  if (only !== undefined && peers.length === 0) {
    throw new UsageError(`--peer: no other node named ${quoted(only)} has a block; podwire status lists the nodes`);
  }
  if (peers.length > MAX_PEERS) note(`${MAX_PEERS} of the ${peers.length} peers were probed; --peer probes any other`);
  const targets = spreadOver(peers, settings.nodeName, MAX_PEERS).flatMap((peer) => [
    ...targetsOf(peer, state),
    ...pendingTargetsOf(peer, state),
  ]);
  const echo = targets.some((target) => target.echo) ? await openEcho() : undefined;
  using _polling = setInterval(() => echo?.poll(), POLL_MS);
  return [...pathless(peers), ...(await probe(targets, state, echo).finally(() => echo?.close()))];
};

function pathless(peers: PeerState[]): Fault[] {
  const faults = peers.flatMap(({ name, faults }) => faults.map((fault) => ({ name, ...fault })));
  return Array.from(
    Map.groupBy(faults, ({ problem }) => problem),
    ([cause, group]): Fault => {
      const names = someOf([...new Set(group.map(({ name }) => name))]);
      return { problem: `there is no path to ${names}: ${cause}`, remedy: group[0]?.remedy ?? "" };
    },
  );
}

async function openEcho(): Promise<Echo> {
  // The kernel says EPERM both of a group that is taken and of a caller without the right.
  const patienceMs = process.getuid?.() === 0 ? TURN_MS : 0;
  for (const deadline = performance.now() + patienceMs; ; await pause(200)) {
    try {
      return new Echo("doctor");
    } catch (cause) {
      if (performance.now() < deadline) continue;
      throw new Error(`${messageOf(cause)}; it needs CAP_NET_ADMIN, and no other doctor probing`, { cause });
    }
  }
}

async function probe(targets: Target[], { datapath, settings }: NodeState, echo?: Echo): Promise<Fault[]> {
  const wayTo = waysFrom(datapath.localNode);
  function pingOf(target: Target): Ping {
    const way = wayTo(target);
    const link = target.pending ? way.link : undefined;
    return either(udpPing(way), target.echo && echo ? echo.between({ ...target.echo, link }) : async () => false);
  }
  const verdicts = await Promise.all(targets.map((target) => examine(pingOf(target), target.size, 2)));
  const { silent = [], narrow = [] } = Object.groupBy(targets, (_, index) => verdicts[index] ?? "whole");

  const faults = Array.from(
    Map.groupBy(silent, (target) => target.transport),
    ([transport, group]): Fault => {
      const { way, needs } = transport.describe(settings);
      const older = group.some((target) => !target.echo) ? `; an older agent also needs UDP port ${PING_PORT}` : "";
      return {
        problem: `no answer ${way} from ${someOf(group.map(label))}`,
        remedy: `check that each is up and passes doctor, and that ${needs}${older}`,
      };
    },
  );
  if (narrow.length === 0) return faults;
  const size = Math.max(...narrow.map((target) => target.size));
  const measure = (target: Target): Promise<number> =>
    largestArriving(pingOf(target), target.size, () => pause(PING_WAIT_MS));
  const least = Math.min(...(await Promise.all(narrow.slice(0, MAX_MEASURED).map(measure))));
  const problem = `packets of ${size} bytes do not reach ${someOf(narrow.map(label))}; the path's MTU is ${least}`;
  return [...faults, { problem, remedy: narrowRemedy(least) }];
}

/** Sends both pings, and is answered as soon as one is. */
function either(...pings: Ping[]): Ping {
  return (size) =>
    new Promise((resolve, reject) => {
      const answers = pings.map(async (ping) => {
        const isAnswered = await ping(size).catch((error) => (error instanceof Muted ? false : Promise.reject(error)));
        if (isAnswered) resolve(true);
      });
      Promise.all(answers).then(() => resolve(false), reject);
    });
}

const label = ({ peer, address }: Target): string => `${peer} (${address})`;
