// A TCP connection to a router. Node cannot set a password or a TTL before the first packet, so the socket is made here.

import { Socket } from "node:net";
import { Address } from "@podwire/shared/ip";
import { findLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { bind, connect, setsockopt } from "@podwire/shared/system/libc";
import { OF_FAMILY, openSocket, socketAddress } from "../../../kernel/socket.ts";
import type { Way } from "../../../kernel/udp-ping.ts";
import type { SessionSettings } from "./contract.ts";

const SOL_TCP = 6;
const TCP = { NODELAY: 1, MD5SIG: 14, USER_TIMEOUT: 18 };
/** struct tcp_md5sig, which starts with the peer's address. */
const MD5SIG = { bytes: 216, keyLengthAt: 130, keyAt: 136 };
/** All connections read into it, since each is done with the bytes before it returns. */
const READ_BUFFER = Buffer.alloc(64 * 1024);

export function wayTo(router: Address, { source, link }: SessionSettings): Way {
  const index = link === undefined ? undefined : withNetlink((netlink) => findLink(netlink, link))?.index;
  return { from: Address.parse(source), to: router, link: index };
}

/** The socket is still connecting. Its first write completes once it has. */
export function dial(router: Address, settings: SessionSettings, onData: (chunk: Buffer) => void): Socket {
  const { port, ttl, password, holdTimeSeconds } = settings;
  const { family } = router;
  const { from, link } = wayTo(router, settings);
  const fd = openSocket({ family, protocol: "tcp", link }, (fd) => {
    setsockopt(fd, OF_FAMILY[family].level, OF_FAMILY[family].ttl, ttl);
    setsockopt(fd, SOL_TCP, TCP.NODELAY, 1);
    // Gives up on a router that sends keepalives and reads nothing, which would keep withdrawn routes for ever.
    setsockopt(fd, SOL_TCP, TCP.USER_TIMEOUT, 2000 * holdTimeSeconds);
    if (password !== undefined) setsockopt(fd, SOL_TCP, TCP.MD5SIG, md5Key(router, password));
    bind(fd, socketAddress(family, from, 0));
    connect(fd, socketAddress(family, router, port));
  });
  function callback(length: number): boolean {
    onData(READ_BUFFER.subarray(0, length));
    return true;
  }
  return new Socket({ fd, readable: true, writable: true, onread: { buffer: READ_BUFFER, callback } });
}

function md5Key(router: Address, password: string): Buffer {
  const option = Buffer.alloc(MD5SIG.bytes);
  socketAddress(router.family, router, 0).copy(option);
  option.writeUInt16LE(option.write(password, MD5SIG.keyAt), MD5SIG.keyLengthAt);
  return option;
}
