// The packets that nftables rules hand to a program with `log group`.
import { closeSync, readSync, writeSync } from "node:fs";
import { setsockopt, socket, unless } from "../system/libc.ts";
import { attribute, encodeMessage, join, parseAttributes, parseMessages, u16, u32 } from "./message.ts";
import { failureIn, NETLINK_NETFILTER } from "./socket.ts";

const AF_NETLINK = 16;
/** SOCK_RAW, SOCK_NONBLOCK and SOCK_CLOEXEC. */
const SOCKET_TYPE = 3 | 0x800 | 0x80000;
const SOL_SOCKET = 1;
const SO_RCVBUF = 8;
/** The receive buffer to ask for. The kernel caps it at net.core.rmem_max. */
const RECEIVE_BUFFER_BYTES = 2 ** 20;
/** NLM_F_REQUEST and NLM_F_ACK. */
const ACKED_REQUEST = 0x5;
const NFULNL_MSG_PACKET = 0x400;
const NFULNL_MSG_CONFIG = 0x401;
const NFULA_CFG = { CMD: 1, MODE: 2, QTHRESH: 5 };
const NFULNL_CFG_CMD_BIND = 1;
const NFULNL_COPY_PACKET = 2;
const NFULA_PAYLOAD = 9;
const NFGENMSG_BYTES = 4;
/** The most datagrams that one drain reads, so that a flood cannot keep the reader from its other work. */
const MAX_DATAGRAMS = 4096;

/** Listens to one group, which can have one listener. Node cannot wait on such a socket, so its owner polls. */
export class PacketLog {
  readonly #fd = socket(AF_NETLINK, SOCKET_TYPE, NETLINK_NETFILTER);
  readonly #inbox = Buffer.allocUnsafe(8192);

  constructor(group: number, snapBytes: number) {
    const body = join(
      [0, 0, ...u16(group).reverse()],
      attribute(NFULA_CFG.CMD, [NFULNL_CFG_CMD_BIND]),
      attribute(NFULA_CFG.MODE, [...u32(snapBytes).reverse(), NFULNL_COPY_PACKET, 0]),
      // By default the kernel waits a second for a batch to fill.
      attribute(NFULA_CFG.QTHRESH, u32(1).reverse()),
    );
    const request = { action: `listen to nflog group ${group}`, type: NFULNL_MSG_CONFIG, flags: 0, body };
    try {
      setsockopt(this.#fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER_BYTES);
      writeSync(this.#fd, new Uint8Array(encodeMessage(request, ACKED_REQUEST, 1)));
      const failure = parseMessages(this.#read()).map((message) => failureIn(message, request))[0];
      if (failure) throw failure;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** The packets that have come, each from its IP header on. `overrun` says that the kernel left some out. */
  drain(): { packets: Buffer[]; overrun: boolean } {
    const packets: Buffer[] = [];
    let overrun = false;
    for (let turn = 0; turn < MAX_DATAGRAMS; turn++) {
      const datagram = unless(["ENOBUFS"], () => unless(["EAGAIN"], () => this.#read()) ?? null);
      if (datagram === null) break;
      overrun ||= !datagram;
      for (const { type, body } of datagram ? parseMessages(datagram) : []) {
        const packet = type === NFULNL_MSG_PACKET && parseAttributes(body, NFGENMSG_BYTES).get(NFULA_PAYLOAD);
        if (packet) packets.push(Buffer.from(packet));
      }
    }
    return { packets, overrun };
  }

  close(): void {
    closeSync(this.#fd);
  }

  #read(): Buffer {
    return this.#inbox.subarray(0, readSync(this.#fd, this.#inbox, 0, this.#inbox.length, null));
  }
}
