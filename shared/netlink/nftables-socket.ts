// Transactions and listings of elements. The kernel does their work inside the system call, for seconds if a set is
// large, so those calls run on libuv's threads.
import { closeSync, read, readSync, write, writeSync } from "node:fs";
import { promisify } from "node:util";
import { getsockopt, hasCode, setsockopt, socket, unless } from "../system/libc.ts";
import { encodeMessage, HEADER_BYTES, type Message, parseMessages } from "./message.ts";
import { type Element, getElements, readElements, type TableRef } from "./nftables.ts";
import type { Command } from "./nftables-commands.ts";
import {
  AF_NETLINK,
  failureIn,
  NETLINK_CAP_ACK,
  NETLINK_EXT_ACK,
  NETLINK_NETFILTER,
  Netlink,
  NLM_F_ACK,
  NLM_F_DUMP,
  NLM_F_REQUEST,
  NLMSG_DONE,
  NLMSG_ERROR,
  SOCK_CLOEXEC,
  SOCK_NONBLOCK,
  SOCK_RAW,
  SOL_NETLINK,
} from "./socket.ts";

const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SO_SNDBUFFORCE = 32;
/** The send buffer to ask for. It is only a limit, for which nothing is allocated. The kernel doubles it. */
const SEND_BUFFER_BYTES = 2 ** 29;
/** What netlink_sendmsg keeps back of the send buffer. */
const RESERVED_BYTES = 32;
/** The size of the kernel's longest datagram. */
const INBOX_BYTES = 32 * 1024;

/** A struct nfgenmsg that names the subsystem nf_tables. */
const SUBSYSTEM = Uint8Array.of(0, 0, 0, 10);
const BEGIN: Command = { action: "change nftables", type: 0x10, flags: 0, body: SUBSYSTEM };
const END: Command = { ...BEGIN, type: 0x11 };

const bytesIn = (commands: Command[]): number =>
  commands.reduce((sum, { body }) => sum + HEADER_BYTES + body.length, 0);

/** An nftables socket, tied to the network namespace that it was opened in. Its asynchronous calls must not overlap. */
export class NftablesSocket {
  /** A synchronous socket for the short queries of nftables.ts, usable at any time. */
  readonly netlink = new Netlink(NETLINK_NETFILTER);
  readonly #fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_NETFILTER);
  readonly #inbox = Buffer.allocUnsafeSlow(INBOX_BYTES);
  readonly #capacity: number;

  constructor() {
    setsockopt(this.#fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    setsockopt(this.#fd, SOL_NETLINK, NETLINK_EXT_ACK, 1);
    // A transaction is one datagram. In a user namespace that cannot be forced past twice net.core.wmem_max.
    setsockopt(this.#fd, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_BYTES);
    unless(["EPERM"], () => setsockopt(this.#fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES));
    const granted = Buffer.alloc(4);
    getsockopt(this.#fd, SOL_SOCKET, SO_SNDBUF, granted);
    this.#capacity = granted.readInt32LE() - RESERVED_BYTES - bytesIn([BEGIN, END]);
  }

  /** Whether the commands can be one transaction. */
  fits(commands: Command[]): boolean {
    return bytesIn(commands) <= this.#capacity;
  }

  /** Cuts the commands into the fewest transactions that fit. */
  split(commands: Command[]): Command[][] {
    const batches: Command[][] = [];
    let room = 0;
    for (const command of commands) {
      const bytes = bytesIn([command]);
      if (bytes > room) {
        batches.push([]);
        room = this.#capacity;
      }
      batches.at(-1)?.push(command);
      room -= bytes;
    }
    return batches;
  }

  /** Applies all the commands or none. It throws the first refusal, from which any others tend to follow. */
  commit(commands: Command[]): Promise<void> {
    return this.#transact([BEGIN, ...commands, END], commands.length);
  }

  /** Throws as `commit` would, and changes nothing: the kernel aborts a transaction that has no end. */
  check(commands: Command[]): Promise<void> {
    return this.#transact([BEGIN, ...commands], commands.length);
  }

  /**
   * Visits a set's elements; a missing set has none. During a hash table's resize, one may come twice or be skipped.
   */
  async forEachElement(ref: TableRef, set: string, visit: (element: Element) => void): Promise<void> {
    const request = getElements(ref, set);
    try {
      writeSync(this.#fd, Uint8Array.from(encodeMessage(request, NLM_F_REQUEST | NLM_F_DUMP, 0)));
      for (;;) {
        const { bytesRead } = await promisify(read)(this.#fd, this.#inbox, 0, INBOX_BYTES, null);
        for (const message of parseMessages(this.#inbox.subarray(0, bytesRead))) {
          const failure = failureIn(message, request);
          if (failure && !hasCode(failure, "ENOENT")) throw failure;
          if (message.type === NLMSG_DONE || message.type === NLMSG_ERROR) return;
          for (const element of readElements(message.body)) visit(element);
        }
      }
    } finally {
      this.#drain();
    }
  }

  close(): void {
    this.netlink.close();
    closeSync(this.#fd);
  }

  /** Sends a batch, numbering its messages by index. Only `last` is acknowledged, but every failure is answered. */
  async #transact(batch: Command[], last: number): Promise<void> {
    if (last === 0) return;
    const datagram = Buffer.allocUnsafeSlow(bytesIn(batch));
    let at = 0;
    for (const [index, { type, flags, body }] of batch.entries()) {
      datagram.set(
        encodeMessage({ action: "", type, flags, body: [] }, NLM_F_REQUEST | (index === last ? NLM_F_ACK : 0), index),
        at,
      );
      datagram.writeUInt32LE(HEADER_BYTES + body.length, at);
      datagram.set(body, at + HEADER_BYTES);
      at += HEADER_BYTES + body.length;
    }
    await promisify(write)(this.#fd, datagram);
    const answers = this.#drain();
    for (const answer of answers) {
      const failure = failureIn(answer, batch[answer.sequence] ?? BEGIN);
      if (failure) throw failure;
    }
    if (!answers.some(({ sequence }) => sequence === last))
      throw new Error(`${BEGIN.action}: the kernel did not answer`);
  }

  /** Empties the queue, and gives the acknowledgements. Where they overflowed it, the first ones are still there. */
  #drain(): Message[] {
    const answers: Message[] = [];
    for (;;) {
      try {
        const length = readSync(this.#fd, this.#inbox, 0, INBOX_BYTES, null);
        const messages = parseMessages(Buffer.from(this.#inbox.subarray(0, length)));
        answers.push(...messages.filter(({ type }) => type === NLMSG_ERROR));
      } catch (error) {
        if (hasCode(error, "EAGAIN")) return answers;
        if (!hasCode(error, "ENOBUFS")) throw error;
      }
    }
  }
}
