import type { Address } from "@podwire/shared/ip";
import { listAddresses } from "@podwire/shared/netlink/address";
import { findLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { gatewaysOf } from "../../../api/block.ts";
import { quoted } from "../../../api/values.ts";
import type { Fault } from "../../../api/warning.ts";
import { UsageError } from "../../../config/usage-error.ts";
import type { PeerState } from "../../transport/peer.ts";
import { uplinkFor } from "../../transport/position.ts";
import type { Transport } from "../../transport/transport.ts";
import { type Check, someOf } from "../check.ts";
import type { NodeState } from "../index.ts";
import { arrives, largestArriving, MIN_PACKET_BYTES, PROBE_PORT, type Way } from "./udp-ping.ts";

/**
 * The most peers to probe. Each peer on the link takes an entry of the neighbour table, which by default holds 1,024.
 */
const MAX_PEERS = 256;
const MAX_MEASURED = 4;

interface Target extends Way {
  peer: string;
  transport: Transport;
}

export const checkPeers: Check = async ({ settings, state: read, peer: only, note }) => {
  const state = await read();
  const { localNode, peers: all } = state.datapath;
  const peers = all.filter(({ name }) => only === undefined || name === only);
  if (only !== undefined && peers.length === 0) {
    throw new UsageError(`--peer: no other node named ${quoted(only)} has a block; podwire status lists the nodes`);
  }
  const pathless = peers.flatMap(({ name, faults }) => faults.map((fault) => ({ name, ...fault })));
  const faults = Array.from(
    Map.groupBy(pathless, ({ problem }) => problem),
    ([cause, group]): Fault => {
      const names = someOf([...new Set(group.map(({ name }) => name))]);
      return { problem: `there is no path to ${names}: ${cause}`, remedy: group[0]?.remedy ?? "" };
    },
  );

  const local = withNetlink(listAddresses).map(({ address }) => address);
  const stride = Math.ceil(peers.length / MAX_PEERS);
  if (stride > 1) note(`one in ${stride} of the ${peers.length} peers was probed; --peer probes any other`);
  const targets = peers.filter((_, index) => index % stride === 0).flatMap((peer) => targetsOf(peer, state, local));
  const size = Math.min(localNode.podMtu, ...localNode.uplinks.map(({ mtu }) => mtu));
  const outcomes = await Promise.all(targets.map((target) => probe(target, size)));
  const having = (outcome: string): Target[] => targets.filter((_, index) => outcomes[index] === outcome);

  for (const [transport, silent] of Map.groupBy(having("silent"), (target) => target.transport)) {
    const { way, needs } = transport.describe(settings);
    faults.push({
      problem: `no answer ${way} from ${someOf(silent.map(label))}`,
      remedy: `check that each is up and passes doctor, that ${needs}, and that it does not drop the probe (UDP port ${PROBE_PORT})`,
    });
  }
  const narrow = having("narrow");
  if (narrow.length > 0) {
    const carried = await Promise.all(narrow.slice(0, MAX_MEASURED).map((target) => largestArriving(target, size)));
    const least = Math.min(...carried);
    faults.push({
      problem: `packets of ${size} bytes do not reach ${someOf(narrow.map(label))}; the path's MTU is ${least}`,
      remedy: `set mtu to ${least} and restart the pods, or raise the MTU of the network between the nodes`,
    });
  }
  return faults;
};

async function probe(target: Target, size: number): Promise<"whole" | "narrow" | "silent"> {
  if (await arrives(target, size, 2)) return "whole";
  if (!(await arrives(target, MIN_PACKET_BYTES, 2))) return "silent";
  return (await arrives(target, size, 2)) ? "whole" : "narrow";
}

/**
 * The probes to send to one peer. Probes go between addresses of blocks wherever those exist, so that they take the
 * routes that pods' packets take.
 */
function targetsOf(
  { name: peer, paths, routes }: PeerState,
  { datapath, blockIndex }: NodeState,
  local: Address[],
): Target[] {
  const own = datapath.localNode.gateways.filter((gateway) => local.some((address) => address.equals(gateway)));
  const target = (transport: Transport, to: Address): Target => {
    return { peer, transport, to, from: own.find(({ family }) => family === to.family) };
  };
  const { onLink = [], overlaid = [] } = Object.groupBy(paths, ({ transport }) =>
    transport.isOverlay ? "overlaid" : "onLink",
  );
  const neighbours = onLink.map(({ transport, via }) => {
    // Bind to the uplink, since a VPN's rule may take the host's own packets for the peer's address.
    const name = uplinkFor(datapath.localNode, via.family)?.link ?? "";
    return { ...target(transport, via), link: withNetlink((netlink) => findLink(netlink, name))?.index };
  });
  const gateways = gatewaysOf(blockIndex.routedTo(peer)).filter(
    (gateway) =>
      !onLink.some(({ via }) => via.family === gateway.family) &&
      routes.some(({ destination }) => destination.contains(gateway)),
  );
  const overlay = overlaid[0]?.transport;
  return [...neighbours, ...(overlay ? gateways.map((gateway) => target(overlay, gateway)) : [])];
}

const label = ({ peer, to }: Target): string => `${peer} (${to})`;
