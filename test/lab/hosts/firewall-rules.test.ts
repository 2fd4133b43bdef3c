// podwire judges another firewall by reading its rules. Here real packets say whether it has judged rightly.
import { join } from "node:path";
import { expect, test } from "vitest";
import { echoServer, Namespace, nft, probe, testScope } from "../../support/index.ts";
import { veth } from "../../support/links.ts";

const POD_LINK = "pw000000000000";
const POD_PORT = 47_113;
const ENDS = {
  4: { pod: "10.244.0.2", gateway: "10.244.0.1", far: "10.244.1.2", node: "10.244.1.1", length: 24 },
  6: { pod: "fd00:0::2", gateway: "fd00:0::1", far: "fd00:1::2", node: "fd00:1::1", length: 64 },
};

const JUDGE = `
  const [module, samples] = process.argv.slice(1);
  const { Address } = await import("@podwire/shared/ip");
  const read = (key, value) => (key === "source" || key === "destination" ? Address.parse(value) : value);
  const found = (await import(module)).findConflictingFirewalls(JSON.parse(samples, read));
  console.log(JSON.stringify([...new Set(found.map(({ hook }) => hook))]));`;

/** Gives the hooks at which real packets are dropped, and those at which podwire says that they are. */
async function tryRules(command: string, family: 4 | 6) {
  const scope = testScope();
  const [pod, node, far] = await Promise.all(["pod", "node", "far"].map((name) => Namespace.create(scope, name)));
  const at = ENDS[family];
  const end = (namespace, name, address, ...gateways) => {
    return { namespace, name, addresses: [`${address}/${at.length}`], gateways };
  };
  node.sysctl("ipv4/ip_forward", 1);
  node.sysctl("ipv6/conf/all/forwarding", 1);
  await veth(end(node, POD_LINK, at.gateway), end(pod, "eth0", at.pod, at.gateway));
  await veth(end(node, "eth0", at.node), end(far, "eth0", at.far, at.node));
  await node.ip(`link set ${POD_LINK} group 112`);
  const untracked = "type filter hook prerouting priority raw; udp dport 4789 notrack";
  await nft(node, `table inet podwire { chain prerouting { ${untracked}; }; }`);
  await Promise.all([echoServer(pod, POD_PORT), echoServer(far, POD_PORT), echoServer(node, 4789)]);
  async function dropped(timeoutMs: number) {
    const ask = (from, protocol, to, port) => probe(from, protocol, to, { port, timeoutMs }).then(Boolean, () => false);
    const [out, back, tunnel] = await Promise.all([
      ask(pod, "tcp", at.far, POD_PORT),
      ask(far, "tcp", at.pod, POD_PORT),
      ask(far, "udp", at.node, 4789),
    ]);
    return [...(out && back ? [] : ["forward"]), ...(tunnel ? [] : ["input"])];
  }
  // This also fills the neighbour tables, which an input chain would prevent.
  expect(await dropped(10_000)).toEqual([]);

  await node.run(["sh", "-ec", command]);
  const [inner, uplink] = [
    { name: POD_LINK, group: 112 },
    { name: "eth0", group: 0 },
  ];
  const samples = [
    ...["new", "established"].flatMap((state) =>
      [
        { iif: inner, oif: uplink, source: at.pod, destination: at.far },
        { iif: uplink, oif: inner, source: at.far, destination: at.pod },
      ].map((way) => ({ ...way, hook: "forward", family, protocol: 6, port: POD_PORT, state })),
    ),
    {
      hook: "input",
      family,
      iif: uplink,
      source: at.far,
      destination: at.node,
      protocol: 17,
      port: 4789,
      state: "untracked",
    },
  ];
  const module = join(import.meta.dirname, "../../../controller/agent/features/podnet/firewalls/index.ts");
  const judge = [process.execPath, "--input-type=module", "--eval", JUDGE, module, JSON.stringify(samples)];
  return { real: await dropped(700), judged: JSON.parse(await node.run(judge)) };
}

const chain = (hook: string, rules: string, more = "") =>
  `nft 'table inet wall { ${more} chain gate { type filter hook ${hook} priority 0; ${rules}; }; }'`;
const forward = (rules: string, more = "") => chain("forward", rules, more);
const input = (rules: string, more = "") => chain("input", rules, more);
const REPLIES = "ct state established,related accept";

const NFTABLES = [
  ["forward", forward('counter log prefix "x" drop')],
  ["forward", forward('policy drop; iifname "pw" accept; iifname "pwx*" accept')],
  ["forward", forward(`policy drop; ${REPLIES}; iifname "pw*" accept`)],
  ["forward", forward('policy drop; iifname vmap { "pw*" : accept, "eth0" : drop }')],
  ["forward", forward("policy drop; ct state new accept")],
  ["forward", forward("policy drop; meta mark 0x4000 accept; ct status dnat accept; tcp dport 1-1024 accept")],
  [
    "forward",
    forward("ip saddr @banned drop", "set banned { type ipv4_addr; flags interval; elements = { 10.0.0.0/8 }; };"),
  ],
  ["forward", forward("policy drop; goto open; accept", "chain open { return; };")],
  ["forward", `nft 'table inet a/b.c { chain gate { type filter hook forward priority 0; reject; }; }'`],
  ["", forward("limit rate over 1000/second burst 1000 packets drop")],
  ["", forward("policy drop", "flags dormant;")],
  ["", forward('policy drop; iifname { "pw*", "eth0" } accept')],
  ["", forward("policy drop; iifgroup 112 accept; oifgroup 112 accept")],
  ["", forward("policy drop; ip saddr { 10.244.0.0/16, 192.0.2.0/24 } accept")],
  ["", forward("ip saddr { 10.0.0.0/16, 10.245.0.0/16 } drop; ip daddr != 10.244.0.0-10.244.9.9 drop")],
  ["", forward("policy drop; jump open; accept", "chain open { return; };")],
  ["", forward("policy drop; meta mark set 5; meta mark 5 accept")],
  ["input", input(`policy drop; ${REPLIES}; iif lo accept; tcp dport { 22, 10250 } accept`)],
  ["input", input("udp dport 4789 drop")],
  ["input", input("policy drop; udp dport 4789 ct state new accept")],
  ["input", input("policy drop; ip saddr 192.0.2.0/24 udp dport 4789 accept")],
  ["input", input("iif eth0 meta l4proto . th dport { udp . 4789, tcp . 25 } reject")],
  ["", input("policy drop; udp dport 4789 ct state { new, untracked } accept")],
  ["", input("policy drop; meta l4proto . th dport vmap { udp . 4789 : accept, tcp . 22 : accept }")],
  ["", input("policy drop; udp dport { 53, 4000-5000 } accept")],
  ["", input("policy drop; fib daddr type local accept")],
];

const IPTABLES = [
  ["forward", "-P FORWARD DROP"],
  ["forward", "-A FORWARD -m comment --comment closed -j REJECT"],
  ["forward", "-P FORWARD DROP; -A FORWARD -i pw+ -j ACCEPT"],
  [
    "forward",
    "-P FORWARD DROP; -N kube; -A FORWARD -m conntrack --ctstate NEW -j kube; -A kube -m mark --mark 0x4000/0x4000 -j ACCEPT",
  ],
  ["forward", "-A FORWARD ! -i eth0 -p tcp ! --dport 443 -j DROP"],
  ["", "-A FORWARD -m conntrack --ctstate INVALID -j DROP; -A FORWARD -p tcp --dport 25 -j DROP; -A FORWARD"],
  ["", "-P FORWARD DROP; -N user; -A FORWARD -j user; -A user -i pw+ -j ACCEPT; -A user -o pw+ -j ACCEPT"],
  ["", "-P FORWARD DROP; -A FORWARD -s POOL -j ACCEPT"],
  ["", "-N early; -A FORWARD -g early; -A FORWARD -j DROP"],
  [
    "input",
    "-P INPUT DROP; -A INPUT -m state --state ESTABLISHED,RELATED -j ACCEPT; -A INPUT -p tcp --dport 22 -j ACCEPT",
  ],
  ["input", "-P INPUT DROP; -A INPUT -p udp --dport 4789 -m conntrack --ctstate NEW -j ACCEPT"],
  ["input", "-A INPUT -p udp -m multiport --dports 53,4700:4800 -j DROP"],
  ["", "-P INPUT DROP; -A INPUT -p udp -m multiport --dports 53,4789 -j ACCEPT"],
  ["", "-P INPUT DROP; -A INPUT -m conntrack --ctstate UNTRACKED -j ACCEPT"],
  ["", "-P INPUT DROP; -A INPUT -m state --state UNTRACKED -j ACCEPT"],
];

const withTool = (tool: string, family: number) =>
  IPTABLES.map(([hook, rules]) => {
    const lines = rules.replace("POOL", family === 4 ? "10.244.0.0/16" : "fd00::/16").split("; ");
    return [hook, lines.map((line) => `${tool} ${line}`).join("; "), family];
  });

test.each([
  ...NFTABLES.map((each) => [...each, 4]),
  ["forward", forward("ip6 daddr fd00:1::/64 drop"), 6],
  ["", forward("ip saddr 0.0.0.0/0 drop"), 6],
  ...withTool("iptables-nft", 4),
  ...withTool("iptables-legacy", 4),
  ...withTool("ip6tables-legacy", 6),
])("packets are dropped at hook '%s' after %s", async (hook, command, family) => {
  const hooks = hook ? [hook] : [];
  expect(await tryRules(command, family)).toEqual({ real: hooks, judged: hooks });
});
