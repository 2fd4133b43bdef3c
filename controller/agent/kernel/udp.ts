// UDP sockets with options that Node does not offer.
import { createSocket, type Socket } from "node:dgram";
import { closeSync } from "node:fs";
import type { Address, Family } from "@podwire/shared/ip";
import { bind, hasCode, sendto, setsockopt } from "@podwire/shared/system/libc";
import { OF_FAMILY, openSocket, socketAddress } from "./socket.ts";

export interface UdpOptions {
  /** The source address. Without it, the kernel chooses. */
  from?: Address;
  /** `from` need not be an address of the host. It needs CAP_NET_ADMIN. */
  transparent?: boolean;
  /** The index of the only link to send by. */
  link?: number;
  /** Forbids fragments, and ignores what the kernel has learnt of the path's MTU. */
  whole?: boolean;
}

const PMTUDISC_PROBE = 3;

/** The size of the IP and UDP headers. */
export const UDP_HEADERS_BYTES = { 4: 28, 6: 48 };

export const openUdp = (family: Family, options: UdpOptions): Socket =>
  createSocket(`udp${family}`).bind({ fd: bindSocket(family, options) });

/**
 * Sends one datagram from a new socket, and so from a port that no stateful filter has seen. It makes the system calls
 * itself, since a socket of Node's costs an idle agent several times as much.
 */
export function sendDatagram(to: Address, port: number, data: Buffer, options: UdpOptions): void {
  const fd = bindSocket(to.family, options);
  try {
    sendto(fd, data, socketAddress(to.family, to, port));
  } finally {
    closeSync(fd);
  }
}

/** Whether another socket has the port, on any address. */
export function isPortTaken(port: number): boolean {
  return ([4, 6] as const).some((family) => {
    try {
      closeSync(bindSocket(family, {}, port));
      return false;
    } catch (error) {
      return hasCode(error, "EADDRINUSE");
    }
  });
}

function bindSocket(family: Family, { from, transparent, link, whole }: UdpOptions, port = 0): number {
  const names = OF_FAMILY[family];
  return openSocket({ family, protocol: "udp", link }, (fd) => {
    if (whole) setsockopt(fd, names.level, names.mtuDiscover, PMTUDISC_PROBE);
    if (transparent) setsockopt(fd, names.level, names.transparent, 1);
    bind(fd, socketAddress(family, from, port));
  });
}
