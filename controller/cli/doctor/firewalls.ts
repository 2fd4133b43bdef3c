import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { execa } from "execa";
import { findBlockers } from "../../node/firewall/blockers.ts";
import type { Check, Fault, Patient } from "./check.ts";

export const checkFirewalls: Check = async ({ note }) => [
  ...(await findBlockers()).map(({ chain, remedy }) => ({ problem: `${chain} drops pods' packets`, remedy })),
  ...(await legacyBlockers("ip", note)),
  ...(await legacyBlockers("ip6", note)),
];

/** nft does not show the tables of the older iptables, which Docker still uses on some hosts. */
async function legacyBlockers(family: "ip" | "ip6", note: Patient["note"]): Promise<Fault[]> {
  // Listing a table that is not there would make it.
  if (!readIfPresent(`/proc/net/${family}_tables_names`)?.split("\n").includes("filter")) return [];
  const tool = `${family}tables-legacy`;
  const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  const { stdout, failed } = await execa(`${tool}-save`, ["-t", "filter"], { env, timeout: 20_000, reject: false });
  if (failed) note(`this host has ${tool} rules, which cannot be read from here; run ${tool} -S FORWARD on it`);
  const drops = /^:FORWARD DROP|^-A FORWARD -j (DROP|REJECT)/m.test(stdout);
  if (!drops || stdout.includes(` ${LINK_PREFIX}+ `)) return [];
  const rule = (side: string): string => `${tool} -I FORWARD -${side} ${LINK_PREFIX}+ -j ACCEPT`;
  return [{ problem: `chain FORWARD of ${tool} drops pods' packets`, remedy: `run ${rule("i")} and ${rule("o")}` }];
}
