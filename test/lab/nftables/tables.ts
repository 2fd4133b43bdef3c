// Tables to load: podwire's own, with an element in each set, and one with every other form that the compiler knows.

import { Address, Prefix } from "@podwire/shared/ip";
import { networksTable } from "../../../controller/agent/features/networks/rules.ts";
import { emptyTable } from "../../../controller/agent/features/policy/empty-table.ts";
import { withFlowLog } from "../../../controller/agent/features/policy/flows/rules.ts";
import type { Table } from "../../../controller/agent/kernel/nftables/compile/source.ts";
import { tableOf } from "../../../controller/agent/node-plan.ts";
import { TRANSPORTS } from "../../../controller/agent/transport/index.ts";
import { PeerAddresses } from "../../../controller/agent/transport/peer-addresses.ts";

const SAMPLES = {
  ipv4_addr: ["10.1.2.3", "192.0.2.1", "10.0.0.0/24", "10.0.1.0-10.0.1.9"],
  ipv6_addr: ["fd00::1", "2001:db8::2", "fd00::/64", "ff00::/8"],
  inet_proto: ["6", "sctp"],
  inet_service: ["80", "65535", "1-1023", "8000-65535"],
  ifname: ['"pw0123456789ab"', '"eth0"'],
  classid: ["1234:5678", "0:2", "1234:5678", "0:2"],
  verdict: ["accept", "goto ingress_denied"],
  iifgroup: ["112001", "7"],
  oifgroup: ["112001", "8"],
  devgroup: ["112001", "7"],
};

function filled(table: Table): Table {
  const sets = Object.entries(table.sets).map(([name, { declaration }]) => {
    const [, key, value, interval] = /^\w+ (.*?)(?: : (.*?))?(; flags interval)?$/.exec(declaration) as string[];
    const sample = (types: string, n: number) => types.replace(/\w+/g, (type) => SAMPLES[type][n]);
    const elements = [0, 1].map((n) => sample(key, interval ? n + 2 : n) + (value ? ` : ${sample(value, n)}` : ""));
    // podwire leaves no note of `typeof` with a set, so nft lists its types.
    return [
      name,
      { declaration: declaration.replace("typeof iifgroup . oifgroup", "type devgroup . devgroup"), elements },
    ];
  });
  return { ...table, sets: Object.fromEntries(sets) };
}

/** A node that needs every rule. */
const addresses = ["192.0.2.1", "2001:db8::1"].map(Address.parse);
const datapath = {
  peers: [{ strays: [], adjacencies: [{ probe: {} }] }],
  ranges: [],
  transports: TRANSPORTS,
  peerAddresses: new PeerAddresses(),
  localNode: { families: [4, 6], pooled: [], uplinks: addresses.map((address) => ({ address })) },
};
const exits = addresses.map((source) => ({ link: 1, source, subnets: [Prefix.of(source, 24)] }));
const underlay = { exits, localPorts: [32768, 60999], ipvs: [] };

export const FIREWALL = filled(
  tableOf({ datapath, underlay, attachments: [], settings: { noMasquerade: [], vxlanPort: 4789 } }),
);
export const POLICY = withFlowLog(filled(await emptyTable()));
export const NETWORKS = filled(networksTable([], 4789));

export const LANGUAGE: Table = {
  name: "language",
  sets: {
    marks: { declaration: "type mark", elements: ["0x100", "7"] },
    everything: { declaration: "type ipv4_addr; flags interval", elements: ["0.0.0.0/0"] },
    sources: { declaration: "type ipv6_addr : ipv6_addr", elements: ["fd00::1 : fd00::2"] },
  },
  chains: {
    rerouted: {
      hook: "type route hook output priority mangle + 1",
      rules: [
        'iif "lo" oif 1 iifname "pw*" oifname != "x"',
        'oifname { "a", "pw-vxlan" } oif != lo',
        "meta mark set ct mark & 0xff | 0x400",
        "meta mark & 0xf0 == 0x10 meta mark set meta mark ^ 0x10",
        "meta mark set meta mark & 0xffffefff",
        "ct mark set ct mark | 1",
        "ct mark set meta mark",
        "ct mark != 0 ct mark set 0",
        "meta mark @marks meta mark != 1-5",
        "ct status & dnat == 0",
        "ct status ! snat,dnat",
        "ct status snat ct direction original",
        "ct state != { new, established }",
        "ct state new,untracked",
        "meta pkttype { broadcast, multicast }",
        "meta pkttype != host",
        "fib daddr type { local, broadcast, multicast } fib saddr type != local",
        "udp sport 5 udp dport != 1-5 @th,64,8 & 0x08 != 0",
        "tcp dport { 22, 8000-8080 } tcp sport { 1 }",
        "ip saddr 10.0.0.0/9 ip daddr != 1.2.3.4",
        "ip daddr 1.2.3.4-1.2.3.9 ip saddr @everything",
        "ip daddr { 255.255.255.255, 224.0.0.0/4 }",
        "meta oif 1 @th,96,32 == 256 meta l4proto udp udp dport 9 counter log group 300 drop",
        "ct state invalid tcp sport 32768-60999 @th,104,8 & 0x4 != 0",
        "ip6 saddr != fe80::/10 ip6 daddr ff00::/8",
      ],
    },
    received: {
      hook: "type nat hook input priority 100",
      rules: [
        "meta nfproto ipv4 udp sport 4 snat ip to 192.0.2.1 fully-random",
        "ip6 saddr fd00::/64 snat ip6 to fd00::1",
        "snat ip to 192.0.2.1",
        "snat ip6 to ip6 saddr map @sources fully-random",
      ],
    },
    leaving: {
      hook: "type nat hook postrouting priority srcnat + 1",
      rules: [
        "ip daddr != 10.0.0.0/24 meta l4proto { tcp, udp } snat ip to 192.0.2.1:32768-60999 fully-random",
        "meta l4proto { tcp, udp } snat ip6 to [fd00::1]:32768-60999 fully-random",
        "meta l4proto udp snat ip to 192.0.2.1:53",
        "meta l4proto { tcp, udp } masquerade to :32768-60999 fully-random",
        "meta l4proto tcp masquerade to :1024",
      ],
    },
    early: { hook: "type nat hook prerouting priority dstnat - 5", rules: ["udp dport 53 dnat ip to 192.0.2.53"] },
    first: { hook: "type filter hook input priority -450", rules: [] },
  },
};
