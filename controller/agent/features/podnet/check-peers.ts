import type { Address } from "@podwire/shared/ip";
import { listAddresses } from "@podwire/shared/netlink/address";
import { findLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { quoted } from "../../../api/values.ts";
import type { Desired } from "../../../cli/doctor/node-state.ts";
import { UsageError } from "../../../config/usage-error.ts";
import { gatewaysOf } from "../../transport/local-node.ts";
import type { PeerState } from "../../transport/peer.ts";
import { type Check, type Fault, someOf } from "../check.ts";
import { arrives, largestArriving, PROBE_PORT, SMALLEST_PACKET, type Way } from "./udp-ping.ts";

/** Each peer on the link takes an entry of the neighbour table, which by default holds 1,024. */
const MAX_PEERS = 256;
const MAX_MEASURED = 4;

interface Target extends Way {
  peer: string;
  by: "direct" | "vxlan";
}

export const checkPeers: Check = async ({ settings, desired: read, peer: only, note }) => {
  const desired = await read();
  const { localNode, peers: all } = desired.datapath;
  const peers = all.filter(({ name }) => only === undefined || name === only);
  if (only !== undefined && peers.length === 0) {
    throw new UsageError(`--peer: no other node named ${quoted(only)} has a block; podwire status lists the nodes`);
  }
  const pathless = peers.flatMap(({ name, paths }) =>
    paths.flatMap((path) => (path.by === "none" ? { name, ...path } : [])),
  );
  const faults = Array.from(
    Map.groupBy(pathless, ({ reason }) => reason),
    ([reason, group]): Fault => {
      const [cause, remedy = "correct the nodes' addresses"] = reason.split("; ");
      return {
        problem: `there is no path to ${someOf([...new Set(group.map(({ name }) => name))])}: ${cause}`,
        remedy,
      };
    },
  );

  const local = withNetlink(listAddresses).map(({ address }) => address);
  const stride = Math.ceil(peers.length / MAX_PEERS);
  if (stride > 1) note(`one in ${stride} of the ${peers.length} peers was probed; --peer probes any other`);
  const targets = peers.filter((_, index) => index % stride === 0).flatMap((peer) => targetsOf(peer, desired, local));
  const size = Math.min(localNode.podMtu, ...localNode.uplinks.map(({ mtu }) => mtu));
  const outcomes = await Promise.all(targets.map((target) => probe(target, size)));
  const having = (outcome: string): Target[] => targets.filter((_, index) => outcomes[index] === outcome);

  for (const [by, silent] of Map.groupBy(having("silent"), (target) => target.by)) {
    const needs =
      by === "vxlan"
        ? `UDP port ${settings.vxlanPort} is open between the nodes (to untracked packets too, so with no condition on their state)`
        : "the network lets pods' addresses pass";
    faults.push({
      problem: `no answer ${by === "vxlan" ? "through the tunnel" : "on the link"} from ${someOf(silent.map(label))}`,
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
  if (!(await arrives(target, SMALLEST_PACKET, 2))) return "silent";
  return (await arrives(target, size, 2)) ? "whole" : "narrow";
}

/** Probes go between addresses of blocks wherever those exist, so that they take the routes that pods' packets take. */
function targetsOf(
  { name: peer, paths, routes }: PeerState,
  { datapath, blockIndex }: Desired,
  local: Address[],
): Target[] {
  const own = datapath.localNode.gateways.filter((gateway) => local.some((address) => address.equals(gateway)));
  const theirs = gatewaysOf(blockIndex.routedTo(peer));
  const direct = paths.filter((path) => path.by === "direct");
  const tunnelled = theirs.filter(
    (gateway) =>
      !direct.some((path) => path.gateway.family === gateway.family) &&
      routes.some(({ destination }) => destination.contains(gateway)),
  );
  const target = (by: Target["by"]) => (to: Address) => ({
    peer,
    by,
    to,
    from: own.find(({ family }) => family === to.family),
  });
  // By its link, since a VPN's rule may take the host's own packets for the peer's address.
  const onLink = direct.map(({ gateway, uplink }) => {
    return { ...target("direct")(gateway), link: withNetlink((netlink) => findLink(netlink, uplink.link))?.index };
  });
  return [...onLink, ...tunnelled.map(target("vxlan"))];
}

const label = ({ peer, to }: Target): string => `${peer} (${to})`;
