// Whether the kernel has what pods need. Distributions backport and leave out features, so each is tried.
import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import { Mac } from "@podwire/shared/ip";
import { addLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { hasCode, SystemError } from "@podwire/shared/system/libc";
import type { AgentSettings } from "../../config/index.ts";
import { compile } from "../features/policy/compile/compile.ts";
import type { Table } from "./nftables/compile/source.ts";
import { tryTable } from "./nftables/ruleset.ts";

export interface MissingFeature {
  problem: string;
  remedy: string;
}

const MODULES = "nf_tables, nft_chain_nat, nft_nat, nft_masq, nft_ct, nft_log and nft_fib_inet";

/** Asks for a link with a multicast MAC. The kernel looks the kind up before it refuses that, and makes nothing. */
export function hasLinkKind(kind: string): boolean {
  const request = addLink(`${LINK_PREFIX}-probe`, kind, { mac: Mac.parse("ff:ff:ff:ff:ff:ff") });
  const failure = withNetlink((netlink) => netlink.attempt([request]).get(request));
  if (hasCode(failure, "EPERM")) throw new Error("it needs CAP_NET_ADMIN; run it as root, or in the agent's container");
  return !hasCode(failure, "EOPNOTSUPP", "ENOTSUP");
}

export const missingLinkKinds = (kinds: string[]): MissingFeature[] =>
  kinds
    .filter((kind) => !hasLinkKind(kind))
    .map((kind) => ({
      problem: `the kernel has no ${kind} links`,
      remedy: `run modprobe ${kind}, or boot a kernel that has them`,
    }));

export const missingForRules = (table: Table): Promise<MissingFeature[]> =>
  refusalOf(table, "podwire's rules", `boot Linux 5.3 or later, with the modules ${MODULES}`);

/** It does not wait for the cluster's first NetworkPolicy, which would then be enforced on some nodes only. */
export async function missingForPolicy({
  networkPolicy,
}: Pick<AgentSettings, "networkPolicy">): Promise<MissingFeature[]> {
  if (!networkPolicy) return [];
  const remedy = "boot Linux 5.7 or later, with the modules nf_tables and nft_ct; or set networkPolicy to false";
  return refusalOf(compile([], [], () => undefined).table, "the rules for NetworkPolicy", remedy);
}

/** What the agent would otherwise learn only when a pod or a policy comes. It writes its other rules before it serves. */
export async function missingForPods(settings: Pick<AgentSettings, "networkPolicy">): Promise<MissingFeature[]> {
  return [...missingLinkKinds(["veth"]), ...(await missingForPolicy(settings))];
}

async function refusalOf(table: Table, subject: string, remedy: string): Promise<MissingFeature[]> {
  try {
    await tryTable(table);
    return [];
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return [{ problem: `the kernel would refuse ${subject}: ${error.message}`, remedy }];
  }
}
