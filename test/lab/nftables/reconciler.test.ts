import { join } from "node:path";
import { rulesetGeneration } from "@podwire/shared/netlink/nftables";
import { expect, test } from "vitest";
import type { Table } from "../../../controller/agent/kernel/nftables/compile/source.ts";
import { compileTable } from "../../../controller/agent/kernel/nftables/compile/table.ts";
import { findDrift, isIntact } from "../../../controller/agent/kernel/nftables/drift.ts";
import { tryTable } from "../../../controller/agent/kernel/nftables/ruleset.ts";
import { NFT_VERSIONS, nftCommand } from "../../../scripts/setup/nft-versions.ts";
import {
  countArrivals,
  ECHO_PORT,
  echoServer,
  eventually,
  Namespace,
  nft,
  probe,
  run,
  sendUdp,
  startFlow,
  testScope,
  veth,
} from "../../support/index.ts";
import { listing, reconcilerIn, scriptFor, socketIn } from "../../support/nftables.ts";
import { FIREWALL, LANGUAGE, NETWORKS, POLICY } from "./tables.ts";

const withRules = (...rules: string[]): Table => ({
  name: "t",
  sets: {},
  chains: { input: { hook: "type filter hook input priority 0", rules } },
});

test.each([FIREWALL, POLICY, NETWORKS, LANGUAGE])(
  "$name: a restart leaves a table that is right alone",
  async (table) => {
    const namespace = await Namespace.create(testScope());
    const { netlink } = socketIn(namespace);
    await reconcilerIn(namespace, table.name).converge(table);
    const generation = rulesetGeneration(netlink);
    await reconcilerIn(namespace, table.name).converge(table);
    expect(rulesetGeneration(netlink)).toBe(generation);
  },
);

const T = "inet podwire-policy";
const swap = (set: string, from: string, to: string) =>
  `delete element ${T} ${set} { ${from} }; add element ${T} ${set} { ${to} }`;
const rewrite = (chain: string, change: (rules: string[]) => string[]) =>
  [
    `flush chain ${T} ${chain}`,
    ...change(POLICY.chains[chain].rules).map((rule) => `add rule ${T} ${chain} ${rule}`),
  ].join("\n");
const reword = (chain: string, from: string, to: string) =>
  rewrite(chain, (rules) => rules.map((rule) => rule.replace(from, to)));
const redeclare = (from: string, to: string) => scriptFor(POLICY).replace(from, to);

// Most of these leave every count as it was.
test.each([
  ["another key", swap("hairpins", '"eth0" . "eth0"', '"eth0" . "eth1"'), "hairpins"],
  ["another value", swap("ingress_pods4", "10.1.2.3", "10.1.2.3 : 9:9"), "ingress_pods4"],
  ["another verdict", swap("egress_links", '"eth0"', '"eth0" : accept'), "egress_links"],
  ["a longer prefix", swap("egress_tier_ranges4", "10.0.0.0/24", "10.0.0.0/25 : 1234:5678"), "egress_tier_ranges4"],
  ["a wider range", swap("tcp_port_ranges", "1234:5678 . 1-1023", "1234:5678 . 1-1024"), "tcp_port_ranges"],
  ["a catch-all", `add element ${T} ingress_links { * : accept }`, "ingress_links"],
  ["a size", redeclare("inet_proto . inet_service;", "inet_proto . inet_service; size 2;"), "ports"],
  ["a set of its own", `add set ${T} more { type mark; }`, "more"],
  ["another rule", reword("ingress_denied", "drop", "accept"), "ingress_denied"],
  ["another constant", reword("forward", "established,related", "established,new"), "forward"],
  ["another list", reword("input", "nd-router-solicit", "echo-request"), "input"],
  ["another order", rewrite("forward", (rules) => rules.toReversed()), "forward"],
  ["a word that podwire does not know", reword("egress_held", "counter", "limit rate 1/second"), "egress_held"],
  ["a policy", `add chain ${T} forward { policy drop; }`, "forward"],
  ["another priority", redeclare("hook input priority filter", "hook input priority 5"), "input"],
  ["a chain of its own", `add chain ${T} more { type filter hook output priority 0; policy drop; }`, "more"],
  ["a chain inside a rule", `insert rule ${T} forward jump { drop; }`, "forward"],
])("drift is named and repaired: %s", async (_, damage, name) => {
  const namespace = await Namespace.create(testScope());
  const reconciler = reconcilerIn(namespace, POLICY.name);
  await reconciler.converge(POLICY);
  const before = await listing(namespace);
  await nft(namespace, damage);
  const { sets, chains } = await findDrift(socketIn(namespace), compileTable(POLICY));
  expect([...sets.keys(), ...chains.keys()].filter((each) => !each.startsWith("__"))).toEqual([name]);
  expect(await reconciler.converge(POLICY)).toBe("repaired");
  expect(await listing(namespace)).toEqual(before);
  expect(reconciler.needsCheck).toBe(false);
});

test("sets and chains come and go in one transaction, and the table is then as if written afresh", async () => {
  const [namespace, fresh] = [await Namespace.create(testScope()), await Namespace.create(testScope())];
  const tableWith = (name: string, address: string): Table => ({
    name: "t",
    sets: {
      links: { declaration: "type ifname : verdict", elements: [`"eth0" : jump ${name}`] },
      [name]: { declaration: "type ipv4_addr; flags interval", elements: [address] },
    },
    chains: { ...withRules("iifname vmap @links").chains, [name]: { rules: [`ip saddr @${name} drop`] } },
  });
  const reconciler = reconcilerIn(namespace, "t");
  await reconciler.converge(tableWith("first", "10.0.0.0/8"));
  const generation = rulesetGeneration(socketIn(namespace).netlink);
  const second = tableWith("second", "192.0.2.0/24");
  expect(await reconciler.converge(second)).toBe("written");
  expect(rulesetGeneration(socketIn(namespace).netlink)).toBe(generation + 1);
  await reconcilerIn(fresh, "t").converge(second);
  expect(await listing(namespace)).toEqual(await listing(fresh));
});

test("a change to another table is no drift", async () => {
  const namespace = await Namespace.create(testScope());
  const reconciler = reconcilerIn(namespace, POLICY.name);
  await reconciler.converge(POLICY);
  await nft(
    namespace,
    "table inet other { chain forward { drop; }; set ports { type mark; }; }\ntable ip podwire-policy",
  );
  expect(reconciler.needsCheck).toBe(true);
  expect(await reconciler.converge(POLICY)).toBe("nothing");
  expect(reconciler.needsCheck).toBe(false);
});

test("a refusal names the first rule or set at fault, however many follow, and changes nothing", async () => {
  const namespace = await Namespace.create(testScope());
  const reconciler = reconcilerIn(namespace, "t");
  await reconciler.converge(withRules("counter"));
  const before = await listing(namespace);
  // Their answers overflow the socket's queue.
  const lost = withRules("accept", ...Array.from({ length: 3000 }, (_, i) => `jump nowhere${i}`));
  await expect(reconciler.converge(lost)).rejects.toThrow(
    /^add rule 'jump nowhere0' to chain input of table inet t: .*ENOENT/,
  );
  const overlapping = { declaration: "type mark . mark; flags interval", elements: ["1-5 . 1-5", "2-3 . 2-9"] };
  await expect(reconciler.converge({ ...withRules(), sets: { overlapping } })).rejects.toThrow(
    /^add elements to set overlapping /,
  );
  // NAT is not for a filter chain, which only the commit finds out.
  await expect(reconciler.converge(withRules("masquerade"))).rejects.toThrow(/table inet t: .*(ENOTSUP|EOPNOTSUPP)/);
  expect(await listing(namespace)).toEqual(before);
  expect(await reconciler.converge(withRules("drop"))).toBe("written");
});

test("a trial finds what a write would, and leaves nothing", async () => {
  const namespace = await Namespace.create(testScope());
  const socket = socketIn(namespace);
  const generation = rulesetGeneration(socket.netlink);
  for (const table of [FIREWALL, POLICY, NETWORKS]) await tryTable(table, socket);
  await expect(tryTable(withRules("fib saddr . iif oif missing", "goto input"), socket)).rejects.toThrow(
    "'goto input'",
  );
  expect(rulesetGeneration(socket.netlink)).toBe(generation);
  expect(await listing(namespace)).toEqual({});
});

test.each(Object.keys(NFT_VERSIONS))(
  "a table of nft %s gives way, with no packet or translation lost",
  async (version) => {
    const scope = testScope();
    const [client, router, server] = await Promise.all([1, 2, 3].map(() => Namespace.create(scope)));
    const end = (namespace, name, address, ...gateways) => ({
      namespace,
      name,
      addresses: [`${address}/24`],
      gateways,
    });
    await veth(end(router, "in", "10.0.0.1"), end(client, "eth0", "10.0.0.2", "10.0.0.1"));
    await veth(end(router, "out", "192.0.2.1"), end(server, "eth0", "192.0.2.2"));
    router.sysctl("ipv4/ip_forward", 1);
    await echoServer(server);
    const table = (chain: string, set: string): Table => ({
      name: "t",
      sets: { [set]: { declaration: "type ipv4_addr . inet_service", elements: [`10.0.0.2 . ${ECHO_PORT}`] } },
      chains: {
        [`${chain}-nat`]: { hook: "type nat hook postrouting priority srcnat", rules: ["masquerade"] },
        [chain]: {
          hook: "type filter hook forward priority filter",
          rules: ['iifname "out" accept', `ip saddr . th dport @${set} accept`, "drop"],
        },
      },
    });
    await router.run([...nftCommand(version), "-f", "-"], { input: scriptFor(table("old", "old")) });
    const flow = await startFlow(client, "192.0.2.2", { intervalMs: 2 });
    for (const next of [table("old", "old"), table("old", "new"), table("new", "new"), table("old", "old")]) {
      await reconcilerIn(router, "t").converge(next);
      const received = flow.received();
      await eventually(() => flow.received() > received + 10);
    }
    expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
    expect(await probe(client, "tcp", "192.0.2.2")).toBe("192.0.2.1");
  },
);

test.each(["masquerade to :5000-5001", "snat ip to 127.0.0.1:5000-5001"])(
  "%s gives a packet such a port",
  async (nat) => {
    const namespace = await Namespace.create(testScope());
    const chains = {
      out: { hook: "type nat hook postrouting priority srcnat", rules: [`udp dport 9 ${nat} fully-random`] },
    };
    await namespace.ip("address add 192.0.2.1/24 dev lo");
    await reconcilerIn(namespace, "t").converge({ name: "t", sets: {}, chains });
    const arrivals = await countArrivals(testScope(), namespace, "udp sport 5000-5001");
    await sendUdp(namespace, "192.0.2.1", 9, "x");
    await eventually(async () => expect(await arrivals()).toBe(1));
  },
);

test("100,000 elements are one transaction, and one more is another", async () => {
  const namespace = await Namespace.create(testScope());
  const socket = socketIn(namespace);
  const elements = Array.from({ length: 100_000 }, (_, i) => `"pw${i}" . 1:${(i % 9999) + 1} : 0:2`);
  const grants = (texts: string[]): Table => ({
    ...POLICY,
    sets: { ...POLICY.sets, ingress_grants: { ...POLICY.sets.ingress_grants, elements: texts } },
  });
  const reconciler = reconcilerIn(namespace, POLICY.name);
  const generation = rulesetGeneration(socket.netlink);
  await reconciler.converge(grants(elements));
  const more = grants([...elements, '"last" . 0:1 : 0:2']);
  expect(await reconciler.converge(more)).toBe("edited");
  expect(rulesetGeneration(socket.netlink)).toBe(generation + 2);
  expect(await findDrift(socket, compileTable(more))).toSatisfy(isIntact);
  expect((await nft(namespace, `list map ${T} ingress_grants`)).match(/ : 0:2/g)).toHaveLength(100_001);
});

test("in a user namespace, a change past the socket's buffer is still all or nothing to packets", async () => {
  const script = join(import.meta.dirname, "in-user-namespace.ts");
  const outcome = JSON.parse(await run(["unshare", "--user", "--map-root-user", "--net", process.execPath, script]));
  expect(outcome).toMatchObject({ fits: false, intact: true, sets: ["allowed"], admitted: ["old", "new"], gaps: 0 });
  expect(outcome.transactions).toBeGreaterThan(2);
});
