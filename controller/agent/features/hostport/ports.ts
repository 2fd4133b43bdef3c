import type { PortMapping } from "@podwire/cni";
import type { Address, Family } from "@podwire/shared/ip";
import { flushConnections, IPPROTO_UDP } from "@podwire/shared/netlink/netfilter";
import { FAMILIES } from "../../../api/pool.ts";
import type { Attachment } from "../../ipam/attachment.ts";

export const PROTOCOLS = { tcp: 6, udp: IPPROTO_UDP, sctp: 132 };

/** A port of the host that leads to a pod, in one family. */
export interface HostPort extends Pick<PortMapping, "protocol" | "hostPort" | "containerPort"> {
  family: Family;
  /** Every address of the host, if absent. */
  hostIP?: Address;
  pod: Address;
}

/** The hostPorts that the attachments map. Of two pods with one port, the newer has it: the other is on its way out. */
export function hostPortsOf(attachments: Attachment[]): HostPort[] {
  const ports = new Map<string, HostPort>();
  const oldestFirst = attachments
    .filter(({ details }) => details.ports?.length)
    .sort((a, b) => (a.details.since ?? "").localeCompare(b.details.since ?? ""));
  for (const { addresses, details } of oldestFirst) {
    for (const mapping of details.ports ?? []) {
      for (const pod of addresses.filter(({ family }) => family === (mapping.hostIP?.family ?? family))) {
        const hostIP = mapping.hostIP?.isUnspecified ? undefined : mapping.hostIP;
        const port = { ...mapping, family: pod.family, hostIP, pod };
        ports.set(`${port.family} ${port.protocol} ${port.hostPort} ${hostIP}`, port);
      }
    }
  }
  return [...ports.values()];
}

/**
 * Flushes conntrack for UDP flows to the ports of `before` and `now` that do not lead where `now` says. A steady flow
 * would keep its entry, and so its old destination, for ever.
 */
export function flushStaleFlows(before: HostPort[], now: HostPort[], isLocal: (address: Address) => boolean): void {
  for (const family of FAMILIES) {
    const isUdp = (port: HostPort): boolean => port.protocol === "udp" && port.family === family;
    const [old, current] = [before.filter(isUdp), now.filter(isUdp)];
    const numbers = new Set([...old, ...current].map(({ hostPort }) => hostPort));
    if (numbers.size === 0) continue;
    const hints = [...numbers].map((port) => Uint8Array.of(port >> 8, port & 0xff));
    const query = { family, hints, protocol: IPPROTO_UDP };
    flushConnections(query, ({ original: { protocol, destination, destinationPort }, reply }) => {
      if (protocol !== IPPROTO_UDP || !isLocal(destination)) return false;
      const find = (ports: HostPort[]): HostPort | undefined => {
        const same = ports.filter(({ hostPort }) => hostPort === destinationPort);
        return same.find(({ hostIP }) => hostIP?.equals(destination)) ?? same.find(({ hostIP }) => !hostIP);
      };
      const target = find(current);
      const isTaken = (port: HostPort | undefined): boolean =>
        port?.containerPort === reply.sourcePort && port?.pod.equals(reply.source) === true;
      return target ? !isTaken(target) : isTaken(find(old));
    });
  }
}
