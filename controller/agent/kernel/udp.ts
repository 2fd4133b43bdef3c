// UDP sockets with options that Node does not offer.
import { createSocket, type Socket } from "node:dgram";
import { closeSync } from "node:fs";
import type { Address, Family } from "@podwire/shared/ip";
import { bind, hasCode, sendto, setsockopt, socket } from "@podwire/shared/system/libc";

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

const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0x80000;
const SOCK_NONBLOCK = 0x800;
const SOL_SOCKET = 1;
const SO_BINDTOIFINDEX = 62;
const PMTUDISC_PROBE = 3;
/** AF_INET, SOL_IP, IP_MTU_DISCOVER, IP_TRANSPARENT and struct sockaddr_in, and their like for IPv6. */
const OF_FAMILY = {
  4: { domain: 2, level: 0, mtuDiscover: 10, transparent: 19, addressAt: 4, sockaddrBytes: 16 },
  6: { domain: 10, level: 41, mtuDiscover: 23, transparent: 75, addressAt: 8, sockaddrBytes: 28 },
};

/** The size of the IP and UDP headers. */
export const UDP_HEADERS_BYTES = { 4: 28, 6: 48 };

export const openUdp = (family: Family, options: UdpOptions): Socket =>
  createSocket(`udp${family}`).bind({ fd: openSocket(family, options) });

/**
 * Sends one datagram from a new socket, and so from a port that no stateful filter has seen. It makes the system calls
 * itself, since a socket of Node's costs an idle agent several times as much.
 */
export function sendDatagram(to: Address, port: number, data: Buffer, options: UdpOptions): void {
  const fd = openSocket(to.family, options);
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
      closeSync(openSocket(family, {}, port));
      return false;
    } catch (error) {
      return hasCode(error, "EADDRINUSE");
    }
  });
}

function openSocket(family: Family, { from, transparent, link, whole }: UdpOptions, port = 0): number {
  const names = OF_FAMILY[family];
  const fd = socket(names.domain, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  try {
    if (whole) setsockopt(fd, names.level, names.mtuDiscover, PMTUDISC_PROBE);
    if (transparent) setsockopt(fd, names.level, names.transparent, 1);
    if (link) setsockopt(fd, SOL_SOCKET, SO_BINDTOIFINDEX, link);
    bind(fd, socketAddress(family, from, port));
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

function socketAddress(family: Family, address: Address | undefined, port: number): Buffer {
  const { domain, addressAt, sockaddrBytes } = OF_FAMILY[family];
  const bytes = Buffer.alloc(sockaddrBytes);
  bytes.writeUInt16LE(domain);
  bytes.writeUInt16BE(port, 2);
  bytes.set(address?.toBytes() ?? [], addressAt);
  return bytes;
}
