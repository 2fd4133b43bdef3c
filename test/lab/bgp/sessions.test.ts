// The kinds of session, and how each fault of one is named and mended.
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import type { AgentHost } from "../../support/agent.ts";
import { addTable, eventually, type Namespace, PODWIRE, startFlow, suiteScope, veth } from "../../support/index.ts";
import { addEchoPod, allReach, deviceTo } from "../cluster/lab.ts";
import { startBird } from "./routers.ts";
import { type BgpSite, learntBy, startBgpSite } from "./site.ts";

// These tests mostly wait, each in a lab of its own.
const scope = suiteScope();
vi.setConfig({ testTimeout: 240_000 });

/** The manual's BIRD with other lines for its neighbours, and no pause after an error. */
const birdWith = ({ manual }: BgpSite, lines: string) =>
  manual.read("bird.conf").replace(/neighbor range.*/, `${lines}; error wait time 1, 1;`);
const NEIGHBOUR = "neighbor 192.168.1.11 as 4200000001; passive";

async function expectNamed(site: BgpSite, node: AgentHost, cause: string, words: RegExp): Promise<void> {
  await site.expectPeer({ established: 0, nodes: 1, message: `a: ${cause}` });
  await eventually(
    async () =>
      expect(await site.podwire("status")).toMatchObject({ exitCode: 1, stdout: expect.stringMatching(words) }),
    45_000,
  );
  const doctor = [PODWIRE, "doctor", "--node-name=a", `--store=${site.storeSpec}`, ...node.dirFlags];
  expect(await node.namespace.attempt(doctor)).toMatchObject({ exitCode: 1, stdout: expect.stringMatching(words) });
  expect((await node.ask("/metrics")).body).toMatch(
    new RegExp(`^podwire_bgp_session_up.*last_error="${cause}"} 0`, "m"),
  );
}

async function expectMended(site: BgpSite, node: AgentHost): Promise<void> {
  await site.expectPeer({ established: 1, nodes: 1 });
  await site.expectLearnt(await site.blocksOf(node));
  await eventually(async () => expect(await site.podwire("status")).toMatchObject({ exitCode: 0 }));
}

test.concurrent("no daemon, a wrong AS at either end, and a router that is cut off are each named", async () => {
  const site = await startBgpSite(scope);
  const node = await site.startNode("a");
  await site.addPeer({ asn: 64_999, connectRetrySeconds: 1, holdTimeSeconds: 9 });
  await expectNamed(site, node, "refused", /nothing takes connections at port 179/);
  await startBird(site.router, birdWith(site, NEIGHBOUR));
  await expectNamed(site, node, "wrong AS", /the router is in AS 64512, and not 64999/);
  await site.editPeer({ asn: 64_512, localAsn: 65_001 });
  await expectNamed(site, node, "wrong AS", /does not expect this node in AS 65001/);
  await site.editPeer({ localAsn: 4_200_000_001 });
  await expectMended(site, node);

  await addTable(scope, site.router, "chain input { type filter hook input priority 0; drop; }");
  await expectNamed(site, node, "no answer", /the router does not answer.*port 179 is open from 192\.168\.1\.11/s);
  await site.router.run(["nft", "flush", "ruleset"]);
  await expectMended(site, node);
});

test.concurrent("a password that is wrong is named, and one that is missing opens no connection", async () => {
  const site = await startBgpSite(scope);
  const file = join(scope.tempDir(), "password");
  const node = await site.startNode("a");
  const unsigned = await startBird(site.router, birdWith(site, NEIGHBOUR));
  await site.addPeer({ password: { file }, connectRetrySeconds: 1 });
  await expectNamed(site, node, "no password", /the password cannot be read: ENOENT/);
  expect(await unsigned.ask("show protocols")).toMatch(/^nodes .* Passive\s*$/m);
  await unsigned.stop();

  await startBird(site.router, birdWith(site, `${NEIGHBOUR}; password "open sesame"`));
  writeFileSync(file, "open barley\n");
  await expectNamed(site, node, "wrong password", /give both ends the same password/);
  writeFileSync(file, "\ufeffopen sesame\r\n", "utf16le");
  await expectMended(site, node);

  // The router takes the end of the session for a restart.
  rmSync(file);
  await expectNamed(site, node, "no password", /ENOENT/);
  expect(await learntBy(site.router)).toEqual(await site.blocksOf(node));
  expect(node.agent().log() + (await site.podwire("status", "-o", "json")).stdout).not.toMatch(/sesame|barley/);
});

test.concurrent("while a router's daemon is away the racks use the tunnel, and then leave it again", async () => {
  const site = await startBgpSite(scope);
  const config = site.manual.read("bird.conf");
  const bird = await startBird(site.router, config);
  await site.addPeer({ connectRetrySeconds: 1 });
  const nodes = await Promise.all([site.startNode("a"), site.startNode("b", { link: 2 })]);
  const pods = await Promise.all(nodes.map((node) => addEchoPod(node, `on-${node.name}`)));
  const uses = (device: string) =>
    eventually(
      async () =>
        expect(await Promise.all(pods[1].addresses.map((to) => deviceTo(nodes[0], to)))).toEqual([device, device]),
      90_000,
    );
  await uses("eth0");
  await allReach(pods);

  await bird.stop();
  await site.expectLearnt({});
  await uses("pw-vxlan");
  await allReach(pods);
  const flow = await startFlow(pods[0], pods[1].addresses[0]);
  await startBird(site.router, config);
  await site.expectLearnt(await site.blocksOf(...nodes));
  await uses("eth0");
  expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });
});

test.concurrent("iBGP over IPv6 with a password carries both families, and outlasts an agent that is stuck", async () => {
  const site = await startBgpSite(scope);
  const file = join(scope.tempDir(), "password");
  writeFileSync(file, "x".repeat(80));
  const lines = `neighbor fd00:1::11 as 64512; passive; direct; password "${"x".repeat(80)}"`;
  const node = await site.startNode("a");
  const bird = await startBird(site.router, birdWith(site, lines));
  await site.addPeer({ address: "fd00:1::1", localAsn: 64_512, holdTimeSeconds: 3, password: { file } });
  await expectMended(site, node);
  expect(await bird.ask("show route all")).toMatch(/BGP\.as_path: \n.*\n.*BGP\.local_pref: 100/);
  const since = async () => (await bird.ask("show protocols")).match(/^nodes.*Established/m)[0];
  const before = await since();

  // Holds the main thread alone, for three hold times.
  const stall = ["-e", "trace=epoll_pwait", "-e", "inject=epoll_pwait:delay_exit=9s:when=1"];
  const strace = site.router.start(["strace", ...stall, "-p", String(node.agent().pid)]);
  await eventually(() => /\(DELAYED\).*\) += \d/s.test(strace.log()), 30_000);
  await strace.stop();
  expect(await since()).toBe(before);
});

test.concurrent("a distant router needs multihop, a link-local gateway is found, and pools narrow the routes", async () => {
  const site = await startBgpSite(scope);
  const { namespace: far, addresses } = site.outside;
  const distant = await startBird(far, birdWith(site, `${NEIGHBOUR}; multihop`));
  const node = await site.startNode("a");
  await site.addPeer({ address: addresses[0], connectRetrySeconds: 1 });
  await expectNamed(site, node, "no answer", /set spec\.multihop/);
  await site.editPeer({ multihop: true });
  await eventually(async () => expect(await distant.ask("show route")).toContain("10.244.0.0/24"), 30_000);
  await site.editPeer({ pools: ["other"] });
  await site.expectPeer({ established: 1, nodes: 1, message: "there is no pool other; correct spec.pools" });
  await eventually(async () => expect(await distant.ask("show route")).not.toContain("10.244.0.0/24"));

  await site.addPeer({ address: addresses[0] }, "twin");
  await site.expectPeer({ established: 0, nodes: 1, message: "a: misconfigured" }, "twin");
  await site.removePeer("twin");
  await site.removePeer();

  await site.router.ip("address add fe80::1/64 dev br1 nodad");
  await startBird(site.router, birdWith(site, "neighbor fd00:1::11 as 4200000001; passive"));
  await node.namespace.ip("route del default", "route replace ::/0 via fe80::1 dev eth0");
  await site.addPeer();
  await site.expectPeer({ established: 1, nodes: 1 });
  expect((await site.podwire("status")).stdout).toMatch(/rack +a +fe80::1 +established/);
});

test.concurrent("a lost default route and a floating address change no route, and a router's limit is named", async () => {
  const site = await startBgpSite(scope);
  const node = await site.startNode("a");
  const bird = await startBird(site.router, birdWith(site, NEIGHBOUR));
  await site.addPeer();
  await expectMended(site, node);
  const report = async () =>
    JSON.parse((await site.store.get(NODES, { name: "a" })).metadata.annotations["podwire.io/report"]);
  await node.namespace.ip("route del default");
  await eventually(async () => expect((await report()).bgp.routed).toEqual([6]));
  expect((await report()).bgp.sessions).toMatchObject([{ router: "192.168.1.1", state: "Established" }]);
  expect(await learntBy(site.router)).toEqual(await site.blocksOf(node));
  await site.removePeer();
  await bird.stop();

  const end = (namespace: Namespace, host: number) => ({
    namespace,
    name: "eth1",
    addresses: [`192.168.50.${host}/24`, `fd00:50::${host}/64`],
  });
  await veth(end(site.router, 1), end(node.namespace, 11));
  await node.namespace.ip("address add fd00:50::200/64 dev eth1 nodad", "address add 192.168.50.200/24 dev eth1");
  await startBird(
    site.router,
    birdWith(site, NEIGHBOUR.replace(".1.", ".50.")).replace(
      "export none",
      "export none; import limit 1 action disable",
    ),
  );
  await site.addPeer({ address: "192.168.50.1", connectRetrySeconds: 1 });
  await site.expectLearnt({ "10.244.0.0/24": "192.168.50.11", "fd00:10:244::/64": "fd00:50::11" });

  await site.addPool("more", { ipv4: { cidrs: ["203.0.113.0/24"] }, priority: 1 });
  await expectNamed(site, node, "closed", /too many prefixes, and has refused the node since/);
});
