import { shaperLinkName } from "@podwire/shared/contracts/marks";
import { addLink, getLink } from "@podwire/shared/netlink/link";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { addTokenBucket, type Bucket, redirectIngress } from "@podwire/shared/netlink/traffic-control";
import type { Bandwidth, Limit } from "../protocol/runtime-config.ts";

/** Runtimes send a burst of this many bits, or more, when they mean none in particular. */
const PLACEHOLDER_BURST = 2 ** 31 - 1;
const BURST_SECONDS = 0.02;
const QUEUE_SECONDS = 0.05;
/** The kernel hands over up to this much as one packet, and a shorter queue would drop the end of each. */
const LARGEST_SEGMENT = 64 * 1024;
const ETHERNET_HEADER = 14;

/** Shapes both directions on the host's side, where the pod cannot undo it. */
export function limitBandwidth(
  host: Netlink,
  veth: { name: string; index: number; mtu: number },
  limits: Bandwidth,
): void {
  if (limits.ingress) host.run(addTokenBucket(veth.index, bucketFor(limits.ingress, veth.mtu)));
  if (!limits.egress) return;
  const name = shaperLinkName(veth.name);
  host.run(addLink(name, "ifb", { mtu: veth.mtu, up: true }));
  const { index } = getLink(host, name);
  host.run(addTokenBucket(index, bucketFor(limits.egress, veth.mtu)), ...redirectIngress(veth.index, index));
}

function bucketFor(limit: Limit, mtu: number): Bucket {
  const rate = Math.floor(limit.rate / 8);
  const asked = limit.burst > 0 && limit.burst < PLACEHOLDER_BURST ? limit.burst / 8 : rate * BURST_SECONDS;
  // A packet that is larger than the bucket would never pass.
  const burst = Math.ceil(Math.max(asked, 2 * (mtu + ETHERNET_HEADER)));
  return { rate, burst, queue: Math.ceil(Math.max(rate * QUEUE_SECONDS, 2 * LARGEST_SEGMENT)) };
}
