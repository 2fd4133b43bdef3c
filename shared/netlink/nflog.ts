// The packets that nftables rules hand to a program with `log group`.
import { closeSync, readSync, writeSync } from "node:fs";
import { Address } from "../ip/index.ts";
import { setsockopt, socket, unless } from "../system/libc.ts";
import { attribute, encodeMessage, join, parseAttributes, parseMessages, readString, u16, u32 } from "./message.ts";
import { failureIn, NETLINK_NETFILTER } from "./socket.ts";

const AF_NETLINK = 16;
/** SOCK_RAW, SOCK_NONBLOCK and SOCK_CLOEXEC. */
const SOCKET_TYPE = 3 | 0x800 | 0x80000;
const SOL_SOCKET = 1;
const SO_RCVBUF = 8;
const SO_RCVBUFFORCE = 33;
/** The receive buffer to ask for. In a user namespace the kernel caps it at net.core.rmem_max. */
const RECEIVE_BUFFER_BYTES = 2 ** 20;
/** NLM_F_REQUEST and NLM_F_ACK. */
const ACKED_REQUEST = 0x5;
const NFULNL_MSG_PACKET = 0x400;
const NFULNL_MSG_CONFIG = 0x401;
const NFULA_CFG = { CMD: 1, MODE: 2, TIMEOUT: 4, QTHRESH: 5 };
const NFULNL_CFG_CMD_BIND = 1;
const NFULNL_COPY_PACKET = 2;
const NFULA = { PAYLOAD: 9, PREFIX: 10 };
/** How long the kernel holds a batch that is not full, in hundredths of a second. */
const BATCH_TIMEOUT = 5;
const NFGENMSG_BYTES = 4;
/** The most datagrams that one drain reads, so that a flood cannot keep the reader from its other work. */
const MAX_DATAGRAMS = 4096;

export interface LogEntry {
  /** From its IP header on. */
  packet: Buffer;
  /** The text that the rule gave. */
  prefix: string;
}

/** Listens to one group, which can have one listener. Node cannot wait on such a socket, so its owner polls. */
export class PacketLog {
  readonly #fd = socket(AF_NETLINK, SOCKET_TYPE, NETLINK_NETFILTER);
  readonly #inbox = Buffer.allocUnsafe(8192);

  /** A `batch` of packets shares one buffer, so that a burst takes less of the socket's. */
  constructor(group: number, snapBytes: number, batch = 1) {
    const body = join(
      [0, 0, ...u16(group).reverse()],
      attribute(NFULA_CFG.CMD, [NFULNL_CFG_CMD_BIND]),
      attribute(NFULA_CFG.MODE, [...u32(snapBytes).reverse(), NFULNL_COPY_PACKET, 0]),
      attribute(NFULA_CFG.QTHRESH, u32(batch).reverse()),
      attribute(NFULA_CFG.TIMEOUT, u32(BATCH_TIMEOUT).reverse()),
    );
    const request = { action: `listen to nflog group ${group}`, type: NFULNL_MSG_CONFIG, flags: 0, body };
    try {
      setsockopt(this.#fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER_BYTES);
      unless(["EPERM"], () => setsockopt(this.#fd, SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES));
      writeSync(this.#fd, new Uint8Array(encodeMessage(request, ACKED_REQUEST, 1)));
      const failure = parseMessages(this.#read()).map((message) => failureIn(message, request))[0];
      if (failure) throw failure;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** The packets that have come. `overrun` says that the kernel left some out. */
  drain(): { entries: LogEntry[]; overrun: boolean } {
    const entries: LogEntry[] = [];
    let overrun = false;
    for (let turn = 0; turn < MAX_DATAGRAMS; turn++) {
      const datagram = unless(["ENOBUFS"], () => unless(["EAGAIN"], () => this.#read()) ?? null);
      if (datagram === null) break;
      overrun ||= !datagram;
      for (const { type, body } of datagram ? parseMessages(datagram) : []) {
        const attributes = parseAttributes(type === NFULNL_MSG_PACKET ? body : undefined, NFGENMSG_BYTES);
        const packet = attributes.get(NFULA.PAYLOAD);
        const prefix = readString(attributes.get(NFULA.PREFIX)) ?? "";
        if (packet) entries.push({ packet: Buffer.from(packet), prefix });
      }
    }
    return { entries, overrun };
  }

  close(): void {
    closeSync(this.#fd);
  }

  #read(): Buffer {
    return this.#inbox.subarray(0, readSync(this.#fd, this.#inbox, 0, this.#inbox.length, null));
  }
}

export interface Headers {
  source: Address;
  destination: Address;
  protocol: number;
  /** From the transport header on. Empty in a later fragment. */
  transport: Buffer;
}

/** Hop-by-hop options, routing and destination options, each of which states its own length. */
const IPV6_EXTENSIONS = [0, 43, 60];

/** Reads the IP header of a logged packet. Undefined if it is cut short. */
export function readHeaders(packet: Buffer): Headers | undefined {
  const first = packet[0] ?? 0;
  const address = (at: number, bytes: number): Address => Address.fromBytes(packet.subarray(at, at + bytes));
  if (first >> 4 === 4 && packet.length >= 20) {
    const isLaterFragment = (packet.readUInt16BE(6) & 0x1fff) !== 0;
    const transport = packet.subarray(isLaterFragment ? packet.length : (first & 0xf) * 4);
    return { source: address(12, 4), destination: address(16, 4), protocol: packet.readUInt8(9), transport };
  }
  if (first >> 4 !== 6 || packet.length < 40) return undefined;
  let [protocol, transport] = [packet.readUInt8(6), packet.subarray(40)];
  while (IPV6_EXTENSIONS.includes(protocol) && transport.length >= 2) {
    [protocol, transport] = [transport.readUInt8(0), transport.subarray(8 * (transport.readUInt8(1) + 1))];
  }
  return { source: address(8, 16), destination: address(24, 16), protocol, transport };
}
