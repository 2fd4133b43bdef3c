import { findConnections } from "@podwire/shared/netlink/netfilter";
import { isHostAddress } from "../../kernel/underlay.ts";
import { type Check, someOf } from "../check.ts";
import { hostPortsOf, PROTOCOLS } from "./ports.ts";
/**
 * Finds hostPorts that another program's DNAT rule sends to a dead address, by their unreplied conntrack entries. An
 * earlier rule that works, such as a Service's, rightly wins.
 */
export const checkHostPorts: Check = async ({ state }) => {
  const { attachments, underlay } = await state();
  const taken = new Set<string>();
  for (const [family, ports] of Map.groupBy(hostPortsOf(attachments), (port) => port.family)) {
    const hints = ports.map(({ hostPort }) => Uint8Array.of(hostPort >> 8, hostPort & 0xff));
    const diverted = findConnections({ family, hints, unanswered: true }, ({ original, reply, answered }) => {
      const { protocol, destination, destinationPort } = original;
      const own = ports.filter(
        (port) =>
          PROTOCOLS[port.protocol] === protocol &&
          port.hostPort === destinationPort &&
          (port.hostIP?.equals(destination) ?? isHostAddress(underlay, destination)),
      );
      const isElsewhere = !reply.source.equals(destination) && !own.some(({ pod }) => pod.equals(reply.source));
      return !answered && own.length > 0 && isElsewhere;
    });
    for (const { original, reply } of diverted) taken.add(`port ${original.destinationPort} to ${reply.source}`);
  }
  if (taken.size === 0) return [];
  return [
    {
      problem: `another program's rule sends a hostPort to an address that does not answer: ${someOf([...taken])}`,
      remedy:
        "look for a Service with that port; if an earlier network's portmap plugin left the rule, run iptables -t nat -F CNI-HOSTPORT-DNAT",
    },
  ];
};
