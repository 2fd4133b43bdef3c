import { closeSync, readSync, writeSync } from "node:fs";
import { bind, hasCode, SystemError, setsockopt, socket } from "../system/libc.ts";
import {
  type Bytes,
  encodeMessage,
  HEADER_BYTES,
  join,
  type Message,
  parseAttributes,
  parseMessages,
  type Request,
  readString,
  u16,
  u32,
  zeros,
} from "./message.ts";

const NETLINK_ROUTE = 0;
export const NETLINK_NETFILTER = 12;

export const AF_NETLINK = 16;
export const SOCK_RAW = 3;
export const SOCK_NONBLOCK = 0x800;
export const SOCK_CLOEXEC = 0x80000;
export const SOL_NETLINK = 270;
export const NETLINK_CAP_ACK = 10;
export const NETLINK_EXT_ACK = 11;
export const NLMSG_ERROR = 2;
export const NLMSG_DONE = 3;
export const NLM_F_REQUEST = 0x1;
export const NLM_F_ACK = 0x4;
const NLM_F_DUMP_INTR = 0x10;
export const NLM_F_DUMP = 0x300;
const NLMSGERR_ATTR_MSG = 1;

/** Requests per datagram: few enough that an error for each still fits the socket's default receive buffer. */
const BATCH_SIZE = 128;
const DUMP_ATTEMPTS = 8;

// One buffer serves every socket, so a reader must copy what it keeps of a message.
const inbox = Buffer.allocUnsafe(64 * 1024);

/** A netlink socket, tied for life to the network namespace that the thread was in when it was opened. */
export class Netlink {
  readonly #fd: number;
  #sequence = 0;

  constructor(protocol: number = NETLINK_ROUTE) {
    this.#fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol);
    setsockopt(this.#fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    setsockopt(this.#fd, SOL_NETLINK, NETLINK_EXT_ACK, 1);
  }

  /** Sends the requests in order and throws the first failure. The kernel still runs those after it. */
  run(...requests: Request[]): void {
    for (const failure of this.attempt(requests).values()) throw failure;
  }

  /** Sends the requests in order, and gives the failure of each one that failed. */
  attempt(requests: Request[]): Map<Request, SystemError> {
    const failures = new Map<Request, SystemError>();
    for (let start = 0; start < requests.length; start += BATCH_SIZE) {
      const batch = requests.slice(start, start + BATCH_SIZE);
      const first = this.#sequence + 1;
      // Failures are always answered, so one acknowledgement at the end is enough.
      this.#send(batch.map((request, i) => this.#encode(request, i === batch.length - 1 ? NLM_F_ACK : 0)));
      this.#receive(first, (message) => {
        const request = batch[message.sequence - first];
        const failure = request && failureIn(message, request);
        if (failure) failures.set(request, failure);
        return message.sequence === this.#sequence && message.type === NLMSG_ERROR;
      });
    }
    return failures;
  }

  /** Asks for one object. */
  get<T>(request: Request, read: (body: Buffer) => T): T {
    const reply = this.#ask(request);
    const failure = failureIn(reply, request);
    if (failure) throw failure;
    return read(reply.body);
  }

  /** Whether an object exists. The errno `absent` says no, and is spared the cost of becoming an error. */
  has(request: Request, absent: number): boolean {
    const reply = this.#ask(request);
    if (errnoIn(reply) === absent) return false;
    const failure = failureIn(reply, request);
    if (failure) throw failure;
    return true;
  }

  /** Lists objects; `read` drops one by giving undefined. A listing that a change interrupted is taken again. */
  dump<T>(request: Request, read: (body: Buffer) => T | undefined): T[] {
    for (let attempt = 1; ; attempt++) {
      const items: T[] = [];
      let interrupted = false;
      this.#send([this.#encode(request, NLM_F_DUMP)]);
      const end = this.#receive(this.#sequence, ({ type, flags, body }) => {
        interrupted ||= (flags & NLM_F_DUMP_INTR) !== 0;
        if (type === NLMSG_DONE || type === NLMSG_ERROR) return true;
        const item = read(body);
        if (item !== undefined) items.push(item);
        return false;
      });
      const failure = failureIn(end, request);
      if (failure) throw failure;
      // Settle for an interrupted dump in the end: a busy host may never hold still, and no caller takes absence from a
      // dump as proof.
      if (!interrupted || attempt === DUMP_ATTEMPTS) return items;
    }
  }

  close(): void {
    closeSync(this.#fd);
  }

  #ask(request: Request): Message {
    this.#send([this.#encode(request, 0)]);
    return this.#receive(this.#sequence, () => true);
  }

  #encode(request: Request, flags: number): Bytes {
    return encodeMessage(request, NLM_F_REQUEST | flags, ++this.#sequence);
  }

  #send(messages: Bytes[]): void {
    writeSync(this.#fd, new Uint8Array(join(...messages)));
  }

  #receive(firstSequence: number, isLast: (message: Message) => boolean): Message {
    for (;;) {
      for (const message of readDatagram(this.#fd)) {
        if (message.sequence >= firstSequence && isLast(message)) return message;
      }
    }
  }
}

/** Runs `action` with a socket, and closes it. */
export function withNetlink<T>(action: (netlink: Netlink) => T, protocol: number = NETLINK_ROUTE): T {
  const netlink = new Netlink(protocol);
  try {
    return action(netlink);
  } finally {
    netlink.close();
  }
}

/**
 * Netlink notifications from some rtnetlink multicast groups. Node cannot wait on such a socket, so its owner polls.
 */
export class Subscription {
  readonly #fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);

  constructor(groups: number[]) {
    const mask = groups.reduce((bits, group) => bits | (1 << (group - 1)), 0);
    bind(this.#fd, new Uint8Array(join(u16(AF_NETLINK), zeros(6), u32(mask))));
  }

  /** Empties the queue, and says whether a message in it mattered. Lost messages might have. */
  drain(matters: (message: Message) => boolean): boolean {
    for (let found = false; ; ) {
      try {
        const messages = readDatagram(this.#fd);
        found ||= messages.some(matters);
      } catch (error) {
        if (hasCode(error, "EAGAIN")) return found;
        if (!hasCode(error, "ENOBUFS")) throw error;
        found = true;
      }
    }
  }

  close(): void {
    closeSync(this.#fd);
  }
}

function readDatagram(fd: number): Message[] {
  return parseMessages(inbox.subarray(0, readSync(fd, inbox, 0, inbox.length, null)));
}

function errnoIn({ type, body }: Message): number {
  return (type === NLMSG_ERROR || type === NLMSG_DONE) && body.length >= 4 ? -body.readInt32LE(0) : 0;
}

export function failureIn(message: Message, request: Pick<Request, "action">): SystemError | undefined {
  const errno = errnoIn(message);
  if (errno <= 0) return undefined;
  const { type, body } = message;
  const explanation = parseAttributes(body, type === NLMSG_ERROR ? 4 + HEADER_BYTES : 4).get(NLMSGERR_ATTR_MSG);
  return new SystemError(request.action, errno, readString(explanation));
}
