import { Address } from "@podwire/shared/ip";
import { flushAddresses } from "@podwire/shared/netlink/netfilter";
import { NET_SYSCTLS, readSysctl } from "@podwire/shared/system/sysctl";
import { messageOf } from "@podwire/shared/system/text";
import type { Conntrack } from "../store/store.ts";

/** The largest table that DEL flushes itself. A flush reads every entry, and this many add about a quarter to a DEL. */
const MAX_SMALL_TABLE = 10_000;

/** The host's conntrack table. */
export function hostConntrack(warn: (message: string) => void): Conntrack {
  const parse = (texts: string[]): Address[] => texts.flatMap((text) => Address.tryParse(text) ?? []);
  return {
    warn,
    isSmall: () => Number(readSysctl(NET_SYSCTLS, "netfilter/nf_conntrack_count") ?? 0) <= MAX_SMALL_TABLE,

    *flush(addresses, stillFree) {
      try {
        yield* flushAddresses(parse(addresses), () => parse(stillFree()));
      } catch (error) {
        // Only warn: the entries expire by themselves, and a kernel without conntrack has none.
        warn(`conntrack flush failed for ${addresses.join(",")}: ${messageOf(error)}`);
      }
    },
  };
}
