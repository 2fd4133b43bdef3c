// Dumps that `Netlink.dump` cannot take: those too long to read in one go, and those that need strict checking.
import { closeSync, readSync, writeSync } from "node:fs";
import { setsockopt, socket } from "../system/libc.ts";
import { encodeMessage, parseMessages, type Request } from "./message.ts";
import { failureIn } from "./socket.ts";

const AF_NETLINK = 16;
const SOCK_RAW = 3;
const SOCK_CLOEXEC = 0x80000;
const SOL_NETLINK = 270;
const NETLINK_CAP_ACK = 10;
const NETLINK_GET_STRICT_CHK = 12;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLM_F_REQUEST = 0x1;
const NLM_F_DUMP = 0x300;
const MAX_DATAGRAM_BYTES = 64 * 1024;

/** One datagram of a dump, and the objects in it. The next one overwrites both. */
export interface Batch {
  datagram: Buffer;
  bodies: Buffer[];
}

/**
 * Reads a dump on a socket of its own, so the caller may pause between batches. Only with `strict` does the kernel
 * obey the filters in a request for addresses.
 */
export function* streamDump(protocol: number, request: Request, { strict = false } = {}): Generator<Batch> {
  const fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol);
  try {
    setsockopt(fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    if (strict) setsockopt(fd, SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1);
    writeSync(fd, new Uint8Array(encodeMessage(request, NLM_F_REQUEST | NLM_F_DUMP, 1)));
    const inbox = Buffer.allocUnsafe(MAX_DATAGRAM_BYTES);
    for (;;) {
      const datagram = inbox.subarray(0, readSync(fd, inbox, 0, inbox.length, null));
      const messages = parseMessages(datagram);
      const end = messages.find(({ type }) => type === NLMSG_DONE || type === NLMSG_ERROR);
      const failure = end && failureIn(end, request);
      if (failure) throw failure;
      yield { datagram, bodies: messages.filter((message) => message !== end).map(({ body }) => body) };
      if (end) return;
    }
  } finally {
    closeSync(fd);
  }
}
