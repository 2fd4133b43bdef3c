// Sends first packets from raw sockets and sees which arrive. Nothing waits for an answer, so a denial takes no time,
// and SCTP needs no support in the kernel.
import { closeSync, readSync, writeSync } from "node:fs";
import { Address } from "@podwire/shared/ip";
import { bytesOf, join, u16, u32, zeros } from "@podwire/shared/netlink/message";
import { bind, setsockopt, socket, unless } from "@podwire/shared/system/libc";
import { within } from "../../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../../support/index.ts";

const AF_PACKET = 17;
const SOCK_RAW = 3;
const SOCK_NONBLOCK = 0o4000;
const SOCK_CLOEXEC = 0o2000000;
const ETH_P_ALL = 3;
const SOL_SOCKET = 1;
const SO_RCVBUFFORCE = 33;
const SOL_PACKET = 263;
const PACKET_IGNORE_OUTGOING = 23;
const ETHERNET_BYTES = 14;
const IPPROTO = { TCP: 6, UDP: 17, SCTP: 132 };
const SYN = 2;
const SCTP_INIT = 1;

export interface Shot {
  from: string;
  to: string;
  protocol: keyof typeof IPPROTO;
  port: number;
}

const be16 = (value: number) => u16(value).reverse();
const be32 = (value: number) => u32(value).reverse();
const macBytes = (text: string) => text.split(":").map((part) => Number.parseInt(part, 16));
let serial = 0;

/** A host's eth0. `gateway` is the link at its other end. */
export async function tap(host: Namespace, gateway: { namespace: Namespace; link: string }) {
  const [own] = await host.ipJson("link show eth0");
  const [other] = await gateway.namespace.ipJson(`link show ${gateway.link}`);
  const fd = within(host.path, () => socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  host.scope.defer(() => closeSync(fd));
  setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20);
  setsockopt(fd, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);
  bind(fd, new Uint8Array(join(u16(AF_PACKET), be16(ETH_P_ALL), u32(own.ifindex), zeros(12))));
  const macs = join(macBytes(other.address), macBytes(own.address));
  const frame = Buffer.alloc(2048);
  const read = () => unless(["EAGAIN"], () => readSync(fd, frame));
  return {
    /** Gives the packet's number. */
    send(shot: Shot): number {
      writeSync(fd, new Uint8Array(join(macs, frameOf(shot, ++serial))));
      return serial;
    },
    /** The numbers of the packets that have arrived since the last call. */
    arrived(): number[] {
      const numbers: number[] = [];
      for (let length = read(); length; length = read()) numbers.push(...numberIn(frame.subarray(0, length)));
      return numbers;
    },
  };
}

/** The EtherType and all after it. The number is a packet's last four bytes, which NAT leaves alone. */
function frameOf({ from, to, protocol, port }: Shot, number: number): number[] {
  const ends = join(bytesOf(Address.parse(from)), bytesOf(Address.parse(to)));
  // A source port of its own makes each packet a new connection.
  const ports = join(be16(1024 + (number % 60_000)), be16(port));
  const tail = be32(number);
  const summed = (build: (sum: number[]) => number[]) => {
    const blank = build(zeros(2));
    return build(checksum(join(ends, [0, IPPROTO[protocol]], be16(blank.length), blank)));
  };
  const init = (sum: number[]) =>
    join(ports, zeros(4), sum, [SCTP_INIT, 0], be16(20), tail, be32(65_535), be16(1), be16(1), tail);
  const segment = {
    TCP: () => summed((sum) => join(ports, tail, zeros(4), [5 << 4, SYN], be16(65_535), sum, zeros(2), tail)),
    UDP: () => summed((sum) => join(ports, be16(12), sum, tail)),
    SCTP: () => init(crc32c(init(zeros(4)))),
  }[protocol]();
  if (from.includes(":")) {
    return join([0x86, 0xdd, 0x60, 0, 0, 0], be16(segment.length), [IPPROTO[protocol], 64], ends, segment);
  }
  const header = (sum: number[]) =>
    join([0x45, 0], be16(20 + segment.length), zeros(4), [64, IPPROTO[protocol]], sum, ends);
  return join([0x08, 0x00], header(checksum(header(zeros(2)))), segment);
}

/** None for a reset, an ICMP error that quotes a packet, or the link's own traffic. */
function numberIn(frame: Buffer): number[] {
  const [protocolAt, headerBytes] = { 2048: [9, 20], 34525: [6, 40] }[frame.readUInt16BE(12)] ?? [];
  if (protocolAt === undefined) return [];
  const protocol = frame[ETHERNET_BYTES + protocolAt];
  const segment = frame.subarray(ETHERNET_BYTES + headerBytes);
  const isOurs =
    protocol === IPPROTO.UDP ||
    (protocol === IPPROTO.TCP && segment[13] === SYN) ||
    (protocol === IPPROTO.SCTP && segment[12] === SCTP_INIT);
  return isOurs ? [frame.readUInt32BE(frame.length - 4)] : [];
}

function checksum(bytes: number[]): number[] {
  const total = bytes.reduce((sum, byte, index) => sum + (index % 2 ? byte : byte << 8), 0);
  return be16(0xffff - (total % 0xffff));
}

function crc32c(bytes: number[]): number[] {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return u32(~crc >>> 0);
}
