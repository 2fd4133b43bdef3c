// A ping that the peer's agent answers. It goes between two blocks' gateways, so it takes the route of pods' packets,
// through the tunnel if they do. It arrives by nflog, so it needs no port that they do not.

import { randomInt } from "node:crypto";
import { DIRECT_PROBE_PORT, ECHO_GROUP } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import { PacketLog, readHeaders } from "@podwire/shared/netlink/nflog";
import { hasCode, SystemError } from "@podwire/shared/system/libc";
import { sendDatagram, UDP_HEADERS_BYTES } from "../../../kernel/udp.ts";
import {
  decodeEcho,
  type EchoMessage,
  encodeEcho,
  MAX_NONCE,
  MAX_PROBE_BYTES,
  UDP_HEADER_BYTES,
} from "../../../transport/probe/message.ts";
import type { Ping } from "./examine.ts";

/** Each end reads its log twice a second. */
const WAIT_MS = 1600;
const UDP_LENGTH_AT = 4;

export interface Ends {
  from: Address;
  to: Address;
  /** The index of the only link to send by. */
  link?: number;
}

/** The node's own firewall refuses to send the echo, so that says nothing of the path. */
export class Muted extends Error {}

export class Echo {
  readonly #asker: EchoMessage["asker"];
  readonly #log: PacketLog;
  /** By nonce. */
  readonly #waiting = new Map<number, (isAnswered: boolean) => void>();

  /** Throws where another program has that asker's nflog group. */
  constructor(asker: EchoMessage["asker"]) {
    this.#asker = asker;
    this.#log = new PacketLog(ECHO_GROUP[asker], MAX_PROBE_BYTES);
  }

  between(ends: Ends): Ping {
    return async (size) => {
      const nonce = randomInt(MAX_NONCE);
      const request = encodeEcho(
        { kind: "request", asker: this.#asker, nonce },
        size - UDP_HEADERS_BYTES[ends.to.family],
      );
      if (hasCode(send(ends, request), "EPERM")) throw new Muted();
      const { promise, resolve } = Promise.withResolvers<boolean>();
      this.#waiting.set(nonce, resolve);
      using _timer = setTimeout(resolve, WAIT_MS, false);
      return await promise.finally(() => this.#waiting.delete(nonce));
    };
  }

  /** Takes the replies that have come, and answers the requests that `answers` picks with `maxBytes` at most. */
  poll(answers?: (request: Ends) => boolean, maxBytes = 0): void {
    for (const { packet } of this.#log.drain().entries) {
      const headers = readHeaders(packet);
      const message = headers && decodeEcho(headers.transport);
      if (!message) continue;
      const { source, destination } = headers;
      if (message.kind === "reply") this.#waiting.get(message.nonce)?.(true);
      else if (answers?.({ from: source, to: destination })) {
        // As large as the request, so that either end finds a path that is narrow one way.
        const asked = headers.transport.readUInt16BE(UDP_LENGTH_AT) - UDP_HEADER_BYTES;
        const bytes = Math.min(asked, maxBytes - UDP_HEADERS_BYTES[source.family]);
        send({ from: destination, to: source }, encodeEcho({ ...message, kind: "reply" }, bytes));
      }
    }
  }

  close(): void {
    this.#log.close();
  }
}

/** Gives the kernel's refusal, such as for want of a route. To the asker that is a packet lost. */
function send({ from, to, link }: Ends, data: Buffer): SystemError | undefined {
  try {
    sendDatagram(to, DIRECT_PROBE_PORT, data, { from, link, transparent: true, whole: true });
    return undefined;
  } catch (error) {
    if (error instanceof SystemError) return error;
    throw error;
  }
}
