// Whether the kernel has what pods need. Distributions backport and leave out features, so each is tried.

import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import { Mac } from "@podwire/shared/ip";
import { addLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { hasCode, SystemError } from "@podwire/shared/system/libc";
import type { Fault } from "../../api/warning.ts";
import type { Table } from "./nftables/compile/source.ts";
import { tryTable } from "./nftables/ruleset.ts";

const MODULES = "nf_tables, nft_chain_nat, nft_nat, nft_masq, nft_ct, nft_log and nft_fib_inet";

/**
 * Whether the kernel has a kind of link. It asks for a link with a multicast MAC. The kernel looks the kind up before
 * it refuses that, and makes nothing.
 */
export function hasLinkKind(kind: string): boolean {
  const request = addLink(`${LINK_PREFIX}-probe`, kind, { mac: Mac.parse("ff:ff:ff:ff:ff:ff") });
  const failure = withNetlink((netlink) => netlink.attempt([request]).get(request));
  if (hasCode(failure, "EPERM")) throw new Error("it needs CAP_NET_ADMIN; run it as root, or in the agent's container");
  return !hasCode(failure, "EOPNOTSUPP", "ENOTSUP");
}

export const missingLinkKinds = (kinds: string[]): Fault[] =>
  kinds
    .filter((kind) => !hasLinkKind(kind))
    .map((kind) => ({
      problem: `the kernel has no ${kind} links`,
      remedy: `run modprobe ${kind}, or boot a kernel that has them`,
    }));

export const missingForRules = (table: Table): Promise<Fault[]> =>
  refusalOf(table, "podwire's rules", `boot Linux 5.3 or later, with the modules ${MODULES}`);

/** Asks the kernel whether it would take a table, and changes nothing. */
export async function refusalOf(table: Table, subject: string, remedy: string): Promise<Fault[]> {
  try {
    await tryTable(table);
    return [];
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return [{ problem: `the kernel would refuse ${subject}: ${error.message}`, remedy }];
  }
}
