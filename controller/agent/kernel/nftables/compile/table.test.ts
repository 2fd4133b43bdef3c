import { expect, test } from "vitest";
import { compileElement, compileSet } from "./sets.ts";
import type { Table } from "./source.ts";
import { compileTable } from "./table.ts";

const sets: Table["sets"] = {
  hosts: { declaration: "type ipv4_addr", elements: [] },
  classes: { declaration: "type ipv4_addr : classid", elements: [] },
};
const compileChain = (chain: Table["chains"][string]) => compileTable({ name: "t", sets, chains: { c: chain } });

test.each([
  ["", "it ends too soon"],
  ["quota over 1 mbytes", "unknown word 'quota'"],
  ["limit rate 1/minute burst 5 packets", "expected N/second"],
  ["constructor", "unknown word 'constructor'"],
  ["accept; drop", "unknown word 'accept;'"],
  ["ip ttl 1", "unknown word 'ip'"],
  ["@th,3,8 1", "unknown word '@th,3,8'"],
  ["udp dport 65536", "'65536' is not a value of type inet_service"],
  ["udp dport 010", "'010' is not a value of type inet_service"],
  ["udp dport 9-1", "the range 9-1 ends before it starts"],
  ["udp dport { 1, 2", "expected '}'"],
  ["udp dport > 1", "'>' is not a value of type inet_service"],
  ["ip saddr ::1", "'::1' is not a value of type ipv4_addr"],
  ["ip saddr 10.0.0.1/8", "10.0.0.1/8 is not a prefix"],
  ["ip saddr 10.0.0.0/33", "10.0.0.0/33 is not a prefix"],
  ['iifname "sixteen-letters-x"', "is not a value of type ifname"],
  ['iif "eth0"', "is not a value of type iface_index"],
  ["ip saddr @nothing", "'@nothing' is not a set of the table"],
  ["ip6 saddr @hosts", "set hosts is keyed by ipv4_addr, not ipv6_addr"],
  ["ip saddr @hosts ip6 daddr ::1", "it needs 'meta nfproto ipv6', and rules that out"],
  ["ip saddr vmap @classes", "set classes is no map of verdicts"],
  ["meta mark set ip saddr map @classes", "expected mark, not classid"],
  ["meta mark set meta mark | 1 & 2", "unknown word '&'"],
  ["meta mark ! 1", "mark has no flags"],
  ["ct state set new", "cannot be set"],
  ["snat to 10.0.0.1", "expected 'ip'"],
  ["masquerade to 80", "expected ':' and ports"],
  ["log", "expected 'group'"],
  ["goto", "it ends too soon"],
  ['comment "first" drop', "a comment comes last"],
  [`drop comment "${"x".repeat(128)}"`, "a comment takes less than 128 bytes"],
])("the rule `%s` is refused by name", (rule, reason) => {
  const compile = () => compileChain({ rules: [rule] });
  expect(compile).toThrow(`cannot compile rule '${rule}' in chain c of table inet t: `);
  expect(compile).toThrow(reason);
});

test.each([
  "type filter hook ingress priority 0",
  "type filter hook input priority late",
  "type filter hook input priority 0; policy drop",
])("the hook `%s` is refused", (hook) =>
  expect(() => compileChain({ hook, rules: [] })).toThrow("cannot compile chain c of table inet t"),
);

test.each(["type ether_type", "type ipv4_addr; flags timeout", "ipv4_addr"])(
  "the set `%s` is refused",
  (declaration) => {
    const table = { name: "t", sets: { s: { declaration, elements: [] } }, chains: {} };
    expect(() => compileTable(table)).toThrow("cannot compile set s of table inet t");
  },
);

test.each([
  ["type ipv4_addr", "10.0.0.0/8"],
  ["type ipv4_addr", "10.0.0.1 : 1"],
  ["type ipv4_addr : mark", "10.0.0.1"],
  ["type ipv4_addr . mark", "10.0.0.1"],
  ["type ipv6_addr", "fe80::1%eth0"],
  ["type ifname : verdict", '"a" : goto'],
  ["type ifname", '"a" }; flush ruleset'],
])("a set of `%s` refuses the element `%s`", (declaration, text) => {
  expect(() => compileElement(compileSet("s", declaration, []), text)).toThrow(`element '${text}' of set s: `);
});
