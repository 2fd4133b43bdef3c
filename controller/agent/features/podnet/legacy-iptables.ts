// The rules of iptables-legacy, which nftables cannot see. The kernel hands a table over as one block of memory.
import { closeSync } from "node:fs";
import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import type { Family } from "@podwire/shared/ip";
import { familyCode } from "@podwire/shared/netlink/message";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { getsockopt, socket, unless } from "@podwire/shared/system/libc";

const SOCK_DGRAM = 2;
const IPT_SO_GET_INFO = 64;
const IPT_SO_GET_ENTRIES = 65;
/** Offsets in struct ipt_getinfo: where the FORWARD chain's policy is, and the table's size. */
const INFO = { FORWARD_UNDERFLOW: 64, SIZE: 80, BYTES: 84 };
/** In struct ipt_get_entries. */
const ENTRIES = { SIZE: 32, TABLE: 40 };
/** In struct xt_standard_target, which follows the entry. */
const VERDICT = 32;
const VERDICT_DROP = -1;
const BY_FAMILY = {
  4: { level: 0, entryBytes: 112, names: "/proc/net/ip_tables_names" },
  6: { level: 41, entryBytes: 168, names: "/proc/net/ip6_tables_names" },
};

/** Whether the FORWARD chain's policy is DROP, in a filter table with no rule about podwire's links. */
export function legacyDropsPods(family: Family): boolean {
  const { level, entryBytes, names } = BY_FAMILY[family];
  // Check that the table exists first, since asking for it would create it.
  if (
    !unless(["EACCES"], () => readIfPresent(names))
      ?.split("\n")
      .includes("filter")
  )
    return false;
  const fd = socket(familyCode(family), SOCK_DGRAM, 0);
  try {
    const info = Buffer.alloc(INFO.BYTES);
    info.write("filter");
    getsockopt(fd, level, IPT_SO_GET_INFO, info);
    const size = info.readUInt32LE(INFO.SIZE);
    const entries = Buffer.alloc(ENTRIES.TABLE + size);
    entries.write("filter");
    entries.writeUInt32LE(size, ENTRIES.SIZE);
    getsockopt(fd, level, IPT_SO_GET_ENTRIES, entries);
    const policy = entries.readInt32LE(
      ENTRIES.TABLE + info.readUInt32LE(INFO.FORWARD_UNDERFLOW) + entryBytes + VERDICT,
    );
    return policy === VERDICT_DROP && !entries.includes(`${LINK_PREFIX}+\0`);
  } finally {
    closeSync(fd);
  }
}
