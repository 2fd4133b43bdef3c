import { randomBytes } from "node:crypto";
import { nft } from "./firewall.ts";
import type { Namespace } from "./namespace.ts";
import type { Scope } from "./scope.ts";

/** The tests' pools. */
const PODS = { ip: "10.244.0.0/16", ip6: "fd00:10:244::/56" };

/** Gives the bridges of a namespace these rules, for every frame that comes in. They go with the scope, or when lifted. */
export async function filterFrames(scope: Scope, namespace: Namespace, rules: string[]) {
  const table = `table bridge test${randomBytes(4).toString("hex")}`;
  await nft(namespace, `${table} {\nchain in { type filter hook prerouting priority 0\n${rules.join("\n")}\n}\n}`);
  const lift = () => nft(namespace, `${table}\ndelete ${table}`);
  scope.defer(lift);
  return { lift, list: () => nft(namespace, `list ${table}`) };
}

/** Makes a switch drop packets from or to pods, as a cloud's does. `only` narrows that, as "ether saddr M" would. */
export function dropPodAddresses(scope: Scope, namespace: Namespace, only = "") {
  const rules = Object.entries(PODS).flatMap(([ip, pool]) =>
    ["saddr", "daddr"].map((side) => `${only} ${ip} ${side} ${pool} counter drop`),
  );
  return filterFrames(scope, namespace, rules);
}
