// What UDP and TCP sockets have in common, where they need options that Node does not offer.
import { closeSync } from "node:fs";
import type { Address, Family } from "@podwire/shared/ip";
import { setsockopt, socket } from "@podwire/shared/system/libc";

const TYPES = { tcp: 1, udp: 2 };
const SOCK_CLOEXEC = 0x80000;
const SOCK_NONBLOCK = 0x800;
const SOL_SOCKET = 1;
const SO_BINDTOIFINDEX = 62;
/** AF_INET, SOL_IP, IP_TTL, IP_MTU_DISCOVER, IP_TRANSPARENT and struct sockaddr_in, and their like for IPv6. */
export const OF_FAMILY = {
  4: { domain: 2, level: 0, ttl: 2, mtuDiscover: 10, transparent: 19, addressAt: 4, sockaddrBytes: 16 },
  6: { domain: 10, level: 41, ttl: 16, mtuDiscover: 23, transparent: 75, addressAt: 8, sockaddrBytes: 28 },
};

/** A non-blocking socket, which is closed again should `setUp` throw. `link` is the index of the only link to use. */
export function openSocket(
  { family, protocol, link }: { family: Family; protocol: keyof typeof TYPES; link?: number },
  setUp: (fd: number) => void,
): number {
  const fd = socket(OF_FAMILY[family].domain, TYPES[protocol] | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  try {
    if (link) setsockopt(fd, SOL_SOCKET, SO_BINDTOIFINDEX, link);
    setUp(fd);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

export function socketAddress(family: Family, address: Address | undefined, port: number): Buffer {
  const { domain, addressAt, sockaddrBytes } = OF_FAMILY[family];
  const bytes = Buffer.alloc(sockaddrBytes);
  bytes.writeUInt16LE(domain);
  bytes.writeUInt16BE(port, 2);
  bytes.set(address?.toBytes() ?? [], addressAt);
  return bytes;
}
