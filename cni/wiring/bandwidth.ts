import { shaperLinkName } from "@podwire/shared/contracts/marks";
import { addLink, getLink, setLink } from "@podwire/shared/netlink/link";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { addTokenBucket, type Bucket, redirectIngress } from "@podwire/shared/netlink/traffic-control";
import type { Bandwidth, Limit } from "../protocol/runtime-config.ts";

/** Runtimes send a burst of this many bits, or more, when they mean none in particular. */
const PLACEHOLDER_BURST = 2 ** 31 - 1;
const BURST_SECONDS = 0.02;
const QUEUE_SECONDS = 0.05;
/** The largest GSO packet. A shorter queue would drop the end of each. */
const MAX_SEGMENT = 64 * 1024;
const ETHERNET_HEADER = 14;
/** The IFB device's MTU: too small for IPv6, so it gets no address and no routes. Redirected packets ignore it. */
const SHAPER_MTU = 1279;

/** Shapes both directions on the host's side, where the pod cannot undo it. */
export function limitBandwidth(
  host: Netlink,
  veth: { name: string; index: number; mtu: number },
  limits: Bandwidth,
): void {
  if (limits.ingress) host.run(addTokenBucket(veth.index, bucketFor(limits.ingress, veth.mtu)));
  if (!limits.egress) return;
  const name = shaperLinkName(veth.name);
  host.run(addLink(name, "ifb", { mtu: SHAPER_MTU }));
  const { index } = getLink(host, name);
  // Add the qdisc while the link is down: replacing that of a link that is up makes the kernel wait for every CPU.
  host.run(
    addTokenBucket(index, bucketFor(limits.egress, veth.mtu)),
    setLink(name, { up: true }),
    ...redirectIngress(veth.index, index),
  );
}

function bucketFor(limit: Limit, mtu: number): Bucket {
  const rate = Math.floor(limit.rate / 8);
  const asked = limit.burst > 0 && limit.burst < PLACEHOLDER_BURST ? limit.burst / 8 : rate * BURST_SECONDS;
  // The bucket holds at least two frames, since a packet larger than the bucket would never pass.
  const burst = Math.ceil(Math.max(asked, 2 * (mtu + ETHERNET_HEADER)));
  return { rate, burst, queue: Math.ceil(Math.max(rate * QUEUE_SECONDS, 2 * MAX_SEGMENT)) };
}
