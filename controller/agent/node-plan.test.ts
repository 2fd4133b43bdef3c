import { Address, Prefix, parseInterfaceAddress } from "@podwire/shared/ip";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { blockName, readBlock } from "../api/block.ts";
import { BlockIndex } from "../api/block-index.ts";
import { readNode } from "../api/node.ts";
import { MODES, type Mode } from "../api/peer.ts";
import { readPool } from "../api/pool.ts";
import { kernelStateOf, tableOf } from "./node-plan.ts";
import type { Choice } from "./transport/adjacency.ts";
import { datapathPlanner, familiesAt, ownRanges } from "./transport/datapath.ts";
import { localNodeOf } from "./transport/local-node.ts";
import { changedPeers } from "./transport/peer.ts";

const SETTINGS = { vxlanPort: 4789, vxlanChecksumOffload: true, noMasquerade: [] };
const HOST = { exits: [], localPorts: [32_768, 60_999] as [number, number] };

interface Member {
  n: number;
  addresses: string[];
  mode?: Mode;
  endpoint?: string;
  probes?: true;
  nicMtu?: number;
  mtu?: number;
}

function block(cidr: string, { n, addresses, mode = "auto", endpoint, probes }: Member, since = "2026") {
  const spec = { cidr, node: `node-${n}`, lease: { id: "x", since }, peer: { addresses, mode, endpoint, probes } };
  return readBlock({ metadata: { name: blockName(Prefix.parse(cidr)) }, spec });
}

const blocksOf = (member: Member) =>
  [`10.244.${member.n}.0/24`, `fd44:${member.n}::/64`].map((cidr) => block(cidr, member));

function siteFor(
  { n, addresses, mode = "auto", endpoint, nicMtu = 1500, mtu }: Member,
  cidrs = ["10.244.0.0/16", "fd44::/16"],
  blocks: ReturnType<typeof blocksOf> = [],
) {
  const present = addresses.map((text) => ({ ...parseInterfaceAddress(text), link: "eth0", mtu: nicMtu }));
  const node = readNode({ metadata: { name: `node-${n}`, annotations: { "podwire.io/endpoint": endpoint ?? "" } } });
  const pools = [readPool({ metadata: { name: "default" }, spec: {}, status: { cidrs } })];
  const settings = { mode, mtu, nodeIp: [] };
  return localNodeOf({
    settings,
    node,
    addresses: present.map(({ address }) => address),
    present,
    rules: [],
    pools,
    blocks,
  });
}

/** Plans for `self`, again and again, as its cluster's blocks change. */
function plannerFor(self: Member, choice?: Choice) {
  const [nodeName, blockIndex, own] = [`node-${self.n}`, new BlockIndex(), blocksOf(self)];
  const plan = datapathPlanner(nodeName, () => choice);
  return (...blocks: ReturnType<typeof blocksOf>) => {
    blockIndex.update([...own, ...blocks]);
    return plan(siteFor(self, undefined, own), ownRanges(blockIndex, nodeName, [], []), blockIndex);
  };
}

const at = (n: number, subnet: number, rest: Partial<Member> = {}): Member => {
  return { n, addresses: [`192.168.${subnet}.${n}/24`, `fd00:${subnet}::${n}/64`], ...rest };
};
function pathsOf(self: Member, other: Member, choice?: Choice) {
  const [{ paths, faults }] = plannerFor(self, choice)(...blocksOf(other)).peers;
  return [...paths.map(({ transport }) => transport.name), ...faults.map(() => "none")];
}

const stateWith = (datapath, attachments = [], settings = SETTINGS) => ({
  datapath,
  attachments,
  settings,
  underlay: HOST,
});
const wantedBy = (datapath) => kernelStateOf(stateWith(datapath));
const tunnelsOf = (datapath) => wantedBy(datapath).flatMap(({ tunnels = [] }) => tunnels);

describe("the path to a peer", () => {
  test.for<[string, Member, Member, string]>([
    ["on the link", at(1, 1), at(2, 1), "direct,direct"],
    ["beyond a router", at(1, 1), at(2, 2), "vxlan,vxlan"],
    ["that asks for the tunnel", at(1, 1), at(2, 1, { mode: "vxlan" }), "vxlan,vxlan"],
    ["behind NAT", at(1, 1), at(2, 1, { endpoint: "198.51.100.2" }), "vxlan,vxlan"],
    ["with no IPv6 address", at(1, 1), at(2, 1, { addresses: ["192.168.1.2/24"] }), "direct,vxlan"],
    ["whose subnet is narrower", at(1, 1), at(2, 1, { addresses: ["192.168.1.2/32"] }), "vxlan,vxlan"],
    ["beyond a router, in mode direct", at(1, 1, { mode: "direct" }), at(2, 2, { mode: "direct" }), "none,none"],
    ["with this node's address", at(1, 1), { ...at(1, 1), n: 2 }, "none,none"],
  ])("%s", ([, self, other, expected]) => expect(pathsOf(self, other)?.join()).toBe(expected));

  test.for<[string, Partial<Member>, Partial<Member>, Choice, string]>([
    ["waits for its probes", {}, {}, undefined, ""],
    ["is what its probes chose", {}, {}, "vxlan", "vxlan,vxlan"],
    ["is direct if the peer cannot probe", {}, { probes: undefined }, "vxlan", "direct,direct"],
    ["is direct if the peer takes this node not to", { probes: undefined }, {}, "vxlan", "direct,direct"],
    ["is direct if either end is in mode direct", {}, { mode: "direct" }, "vxlan", "direct,direct"],
  ])("on the link %s", ([, self, other, choice, expected]) => {
    const paths = pathsOf(at(1, 1, { probes: true, ...self }), at(2, 1, { probes: true, ...other }), choice);
    expect(paths?.join()).toBe(expected);
  });

  test("is the same from both ends", () => {
    const member = (n: number) =>
      fc
        .tuple(
          fc.constantFrom(1, 2),
          fc.constantFrom(16, 24, 32),
          fc.constantFrom(...MODES),
          fc.boolean(),
          fc.boolean(),
        )
        .map(([subnet, length, mode, dual, behindNat]) => ({
          n,
          addresses: [`192.168.${subnet}.${n}/${length}`, ...(dual ? [`fd00:${subnet}::${n}/64`] : [])],
          mode,
          endpoint: behindNat ? `198.51.100.${n}` : undefined,
        }));
    fc.assert(
      fc.property(member(1), member(2), (a, b) => void expect(pathsOf(a, b)).toEqual(pathsOf(b, a))),
      { seed: 1, numRuns: 500 },
    );
  });
});

test.for<[string, Partial<Member>, number]>([
  ["leaves room for the tunnel", {}, 1450],
  ["leaves more for a tunnel over IPv6", { addresses: ["fd00:1::1/64"] }, 1430],
  ["follows a jumbo NIC", { nicMtu: 9000 }, 8950],
  ["is the NIC's in mode direct", { mode: "direct" }, 1500],
  ["is the override", { mtu: 1300 }, 1300],
  ["is never too small for IPv6", { mtu: 1000 }, 1280],
])("a pod's MTU %s", ([, member, mtu]) => expect(siteFor(at(1, 1, member)).podMtu).toBe(mtu));

test("with no IPv6 pool, a pod's MTU may be below 1280", () => {
  expect(siteFor(at(1, 1, { nicMtu: 1280 }), ["10.244.0.0/16"]).podMtu).toBe(1230);
});

test("the tunnel exists only while it is needed, or asked for", () => {
  const plan = plannerFor(at(1, 1));
  expect(tunnelsOf(plan(...blocksOf(at(2, 1))))).toEqual([]);
  expect(tunnelsOf(plan(...blocksOf(at(2, 2))))).toHaveLength(1);
  expect(tunnelsOf(plannerFor(at(1, 1, { mode: "vxlan" }))())).toHaveLength(1);
});

test("a pin that the controller has not accepted takes nothing from its node", () => {
  const pin = { ...block("192.168.9.0/24", at(1, 1)), peer: undefined };
  const plan = plannerFor(at(1, 1));
  expect(wantedBy(plan(pin))).toEqual(wantedBy(plan()));
});

test("a peer whose agent has not reported is not called unreachable", () => {
  const silent = { ...block("10.244.2.0/24", at(2, 1)), peer: { addresses: [] } };
  expect(plannerFor(at(1, 1))(silent).peers).toMatchObject([{ paths: [], faults: [], routes: [] }]);
});

test("an IPv6 pool of other nodes asks nothing of a node that has no IPv6", () => {
  const present = [{ ...parseInterfaceAddress("192.168.1.1/24"), link: "eth0", mtu: 1500 }];
  const pools = [
    readPool({ metadata: { name: "default" }, spec: {}, status: { cidrs: ["10.244.0.0/16"] } }),
    readPool({
      metadata: { name: "six" },
      spec: { nodeSelector: { matchLabels: { six: "yes" } } },
      status: { cidrs: ["fd44::/16"] },
    }),
  ];
  const [node, settings] = [
    readNode({ metadata: { name: "node-1" } }),
    { mode: "auto" as const, mtu: undefined, nodeIp: [] },
  ];
  const localNode = localNodeOf({
    settings,
    node,
    addresses: [present[0].address],
    present,
    rules: [],
    pools,
    blocks: [],
  });
  const datapath = datapathPlanner(node.name)(localNode, [], new BlockIndex(blocksOf(at(2, 2))));
  expect(familiesAt(datapath)).toEqual([4]);
  expect(wantedBy(datapath).flatMap(({ rules = [] }) => rules)).toHaveLength(1);
  expect(datapath.peers[0].routes.map(({ destination }) => destination.family)).toEqual([4, 4]);
});

test("of two blocks that overlap, only the older is routed", () => {
  const { peers } = plannerFor(at(1, 1))(block("10.244.8.0/24", at(2, 1), "2025"), block("10.244.8.0/23", at(3, 1)));
  expect(peers.flatMap(({ routes }) => routes.map(({ destination }) => String(destination)))).toEqual([
    "10.244.8.0/24",
  ]);
});

test("only the peers that changed are compared, and those that share an address with them", () => {
  const plan = plannerFor(at(1, 1));
  const [stale, successor, other, joiner] = [{ ...at(3, 2), n: 2 }, at(3, 2), at(4, 2), at(5, 2)].map(blocksOf);
  let last = plan(...stale, ...successor, ...other).peers;
  function changes(...blocks: typeof stale) {
    const { peers } = plan(...blocks);
    const { had, has } = changedPeers(last, peers);
    last = peers;
    return [had, has].map((side) => side.map(({ name }) => name));
  }
  expect(changes(...stale, ...successor, ...other)).toEqual([[], []]);
  expect(changes(...stale, ...successor, ...other, ...joiner)).toEqual([[], ["node-5"]]);
  expect(changes(...successor, ...other, ...joiner)).toEqual([["node-3", "node-2"], ["node-3"]]);
});

test("the firewall's sets hold each address once, and its rules do not grow with the cluster", () => {
  const plan = plannerFor(at(1, 1));
  const settings = { ...SETTINGS, noMasquerade: [Prefix.parse("10.245.0.0/16"), Prefix.parse("10.244.3.0/24")] };
  const small = tableOf(stateWith(plannerFor(at(1, 1))(...blocksOf(at(3, 2))), [], settings));
  const blocks = [at(2, 1), at(3, 2), { ...at(3, 2), n: 4 }].flatMap(blocksOf);
  const port = {
    protocol: "udp" as const,
    hostPort: 53,
    containerPort: 5353,
  };
  const pod = { key: "pod", addresses: [Address.parse("10.244.1.2")], details: { ports: [port] } };
  const { sets, chains } = tableOf(stateWith(plan(...blocks, block("172.16.0.0/24", at(2, 1))), [pod], settings));
  expect(chains).toEqual(small.chains);
  expect(sets).toMatchObject({
    masqueraded4: { elements: ["10.244.1.0/24"] },
    internal4: { elements: ["10.244.0.0/15", "172.16.0.0/24"] },
    nodes4: { elements: ["192.168.1.2", "192.168.2.3"] },
    vteps4: { elements: ["192.168.2.3"] },
    ports4: { elements: ["17 . 53 : 10.244.1.2 . 5353"] },
  });
});
