import { closeSync } from "node:fs";
import { getsockopt, socket, unless } from "../system/libc.ts";
import { AF_INET, join, parseAttributes, zeros } from "./message.ts";
import { withNetlink } from "./socket.ts";

const AF_NETLINK = 16;
const SOCK_RAW = 3;
const SOCK_CLOEXEC = 0x80000;
const SOL_SOCKET = 1;
const SO_NETNS_COOKIE = 71;
const RTM_GETADDR = 22;
const IFADDRMSG_BYTES = 8;
const IFA_CACHEINFO = 6;
const CACHEINFO_CREATED = 8;
const LOOPBACK_INDEX = 1;

/**
 * Tells this thread's network namespace from every other of this boot. Its inode number would not, since the kernel
 * gives a dead namespace's number to the next. Undefined before Linux 5.14, if `lo` has no address.
 */
export function namespaceId(): string | undefined {
  return unless(["ENOPROTOOPT"], readCookie) ?? loopbackCreation();
}

function readCookie(): string {
  const fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, 0);
  try {
    const cookie = Buffer.alloc(8);
    getsockopt(fd, SOL_SOCKET, SO_NETNS_COOKIE, cookie);
    return `cookie:${cookie.readBigUInt64LE()}`;
  } finally {
    closeSync(fd);
  }
}

/** When 127.0.0.1 was added, in hundredths of a second since boot. It is the first address of `lo`. */
function loopbackCreation(): string | undefined {
  const body = join([AF_INET], zeros(IFADDRMSG_BYTES - 1));
  const [created] = withNetlink((netlink) =>
    netlink.dump({ action: "list addresses", type: RTM_GETADDR, flags: 0, body }, (reply) =>
      reply.readUInt32LE(4) === LOOPBACK_INDEX
        ? parseAttributes(reply, IFADDRMSG_BYTES).get(IFA_CACHEINFO)?.readUInt32LE(CACHEINFO_CREATED)
        : undefined,
    ),
  );
  return created === undefined ? undefined : `lo:${created}`;
}
