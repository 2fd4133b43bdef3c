// What to tell a firewall so that it passes pods' packets. Where a tool manages the rules, the remedy is in that tool's
// own commands, since it would drop a rule that was added behind its back.

import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import type { Prefix } from "@podwire/shared/ip";
import type { Packet } from "./packets.ts";

/** What writes a chain's rules. */
export type FirewallTool = "firewalld" | "ufw" | "nft" | `${"ip" | "ip6"}tables${"" | "-legacy"}`;

export interface PodTraffic {
  /** The pools' ranges. Absent where the cluster cannot be read. */
  pooled?: Prefix[];
  /** The tunnel's. */
  port: number;
}

const LINKS = `${LINK_PREFIX}+`;
const MAX_RANGES = 8;

export function remedyFor(tool: FirewallTool, hook: Packet["hook"], { pooled = [], port }: PodTraffic): string {
  const areListed = pooled.length > 0 && pooled.length <= MAX_RANGES;
  const ranges = areListed ? pooled.map(String) : ["RANGE"];
  const run = (...commands: string[]): string =>
    `${areListed ? "" : "with each range of the pools as RANGE, "}run ${commands.join(" && ")}`;
  if (tool === "firewalld") {
    const sources = ranges.map((range) => `--add-source=${range}`).join(" ");
    const changes = [`--zone=trusted --add-interface=${LINKS}`, `--zone=trusted ${sources}`, `--add-port=${port}/udp`];
    return run(...changes.map((change) => `firewall-cmd --permanent ${change}`), "firewall-cmd --reload");
  }
  if (tool === "ufw") {
    if (hook === "output") return `run ufw allow out ${port}/udp`;
    const forwarded = ["in", "out"].map((way) => `ufw route allow ${way} on ${LINKS}`);
    return run(...forwarded, ...ranges.map((range) => `ufw allow from ${range}`), `ufw allow ${port}/udp`);
  }
  if (hook !== "forward") {
    if (tool === "nft") return `insert the rule udp dport ${port} accept at its top`;
    return `run ${tool} -I ${hook.toUpperCase()} -p udp --dport ${port} -j ACCEPT`;
  }
  if (tool === "nft") {
    return `insert the rules iifname "${LINK_PREFIX}*" accept and oifname "${LINK_PREFIX}*" accept at its top`;
  }
  return `run ${["i", "o"].map((side) => `${tool} -I FORWARD -${side} ${LINKS} -j ACCEPT`).join(" and ")}`;
}
