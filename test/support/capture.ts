// What someone who taps the network sees.
import { closeSync, readSync } from "node:fs";
import { Address } from "@podwire/shared/ip";
import { join, u16, u32, zeros } from "@podwire/shared/netlink/message";
import { bind, getsockopt, setsockopt, socket, unless } from "@podwire/shared/system/libc";
import { within } from "../../controller/cli/demo/sockets.ts";
import type { Namespace } from "./namespace.ts";
import type { Scope } from "./scope.ts";

const AF_PACKET = 17;
const SOCK_RAW_NONBLOCK_CLOEXEC = 3 | 0o4000 | 0o2000000;
const ETH_P_ALL = 3;
const [SOL_SOCKET, SO_RCVBUFFORCE] = [1, 33];
const [SOL_PACKET, PACKET_STATISTICS] = [263, 6];
const ETHERNET_BYTES = 14;
const inbox = Buffer.alloc(1 << 17);

/** Opens a packet socket on a link of the caller's namespace. Each call gives the frames since the last. */
export function tapLink(scope: Scope, index: number): () => Buffer[] {
  const fd = socket(AF_PACKET, SOCK_RAW_NONBLOCK_CLOEXEC, 0);
  scope.defer(() => closeSync(fd));
  setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20);
  bind(fd, new Uint8Array(join(u16(AF_PACKET), u16(ETH_P_ALL).reverse(), u32(index), zeros(12))));
  const read = () => unless(["EAGAIN"], () => readSync(fd, inbox));
  return () => {
    const frames: Buffer[] = [];
    for (let length = read(); length; length = read()) frames.push(Buffer.from(inbox.subarray(0, length)));
    const statistics = Buffer.alloc(8);
    getsockopt(fd, SOL_PACKET, PACKET_STATISTICS, statistics);
    if (statistics.readUInt32LE(4) > 0) throw new Error(`the capture missed ${statistics.readUInt32LE(4)} frames`);
    return frames;
  };
}

/** Captures on every port of a namespace's bridges. Each call gives the frames since the last. */
export async function captureSwitch(scope: Scope, namespace: Namespace): Promise<() => Buffer[]> {
  const ports = (await namespace.ipJson("link show")).filter(({ master }) => master);
  const taps = within(namespace.path, () => ports.map(({ ifindex }) => tapLink(scope, ifindex)));
  return () => taps.flatMap((tap) => tap());
}

/** The outer IP packet of a frame. `ports` are absent for what is not TCP or UDP, and for a fragment. */
export function packetIn(frame: Buffer) {
  const ip = frame.subarray(ETHERNET_BYTES);
  const type = frame.readUInt16BE(12);
  if (type !== 0x0800 && type !== 0x86dd) return undefined;
  const [protocol, headerBytes] = type === 0x0800 ? [ip[9], (ip[0] & 15) * 4] : [ip[6], 40];
  const isFragment = type === 0x0800 ? (ip.readUInt16BE(6) & 0x3fff) !== 0 : protocol === 44;
  const hasPorts = !isFragment && (protocol === 6 || protocol === 17);
  const ports = hasPorts ? [ip.readUInt16BE(headerBytes), ip.readUInt16BE(headerBytes + 2)] : undefined;
  return { bytes: ip.length, header: ip.subarray(0, headerBytes), isFragment, ports };
}

/** What the tests' servers and clients send. */
const PAYLOAD = Buffer.alloc(32, "x");

/**
 * Which of the addresses, and whether "payload", show anywhere in the frames. To or from a port of `ciphered` only the
 * header is searched for addresses, since any four bytes turn up in enough ciphertext.
 */
export function seenIn(frames: Buffer[], addresses: string[], ciphered: number[]): string[] {
  const searched = frames.map((frame) => {
    const packet = packetIn(frame);
    return packet?.ports?.some((port) => ciphered.includes(port)) ? packet.header : frame;
  });
  const shown = addresses.filter((text) => {
    const bytes = Address.parse(text).toBytes();
    return searched.some((part) => part.includes(bytes));
  });
  return frames.some((frame) => frame.includes(PAYLOAD)) ? [...shown, "payload"] : shown;
}
