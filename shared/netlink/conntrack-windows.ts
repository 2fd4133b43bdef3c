// TCP connections whose sequence numbers conntrack does not know, and so must not judge packets by.
import type { Address } from "../ip/index.ts";
import { hasCode } from "../system/libc.ts";
import { attribute, type Bytes, join, nested } from "./message.ts";
import { CTA, IPCTNL_MSG_CT_NEW, IPPROTO_TCP, involving, search } from "./netfilter.ts";
import { NETLINK_NETFILTER, withNetlink } from "./socket.ts";

export const CTA_PROTOINFO_TCP = 1;
const CTA_PROTOINFO_TCP_FLAGS = { ORIGINAL: 4, REPLY: 5 };
const IP_CT_TCP_FLAG = { BE_LIBERAL: 0x8, DATA_UNACKNOWLEDGED: 0x10, MAXACK_SET: 0x20 };

/** The attributes that make both directions liberal, and clear what was concluded from their windows. */
export function liberalFlags(): Bytes {
  const { BE_LIBERAL, DATA_UNACKNOWLEDGED, MAXACK_SET } = IP_CT_TCP_FLAG;
  const flagsAndMask = [BE_LIBERAL, BE_LIBERAL | DATA_UNACKNOWLEDGED | MAXACK_SET];
  return join(...Object.values(CTA_PROTOINFO_TCP_FLAGS).map((type) => attribute(type, flagsAndMask)));
}

/** Has conntrack accept any sequence number in the open TCP connections from or to these addresses. */
export function forgetWindows(addresses: Address[]): void {
  const change = nested(CTA.PROTOINFO, nested(CTA_PROTOINFO_TCP, liberalFlags()));
  const isWanted = involving(addresses);
  withNetlink((netfilter) => {
    for (const [family, own] of Map.groupBy(addresses, (address) => address.family)) {
      const query = { family, protocol: IPPROTO_TCP, hints: own.map((address) => address.toBytes()) };
      for (const batch of search(query, (found) => found.original.protocol === IPPROTO_TCP && isWanted(found))) {
        const updates = batch.map(({ deletion: { body } }) => {
          return { action: "update a conntrack entry", type: IPCTNL_MSG_CT_NEW, flags: 0, body: join(body, change) };
        });
        for (const failure of netfilter.attempt(updates).values()) if (!hasCode(failure, "ENOENT")) throw failure;
      }
    }
  }, NETLINK_NETFILTER);
}
