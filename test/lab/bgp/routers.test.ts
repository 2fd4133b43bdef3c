// The manual's configurations, on each real router.
import { expect, test } from "vitest";
import { echoServer, eventually, startFlow, testScope } from "../../support/index.ts";
import { addEchoPod, allReach, deviceTo, reaches } from "../cluster/lab.ts";
import { startBird, startFrr, startGobgp } from "./routers.ts";
import { startBgpSite } from "./site.ts";

const ROUTERS = [
  {
    name: "BIRD",
    start: startBird,
    file: "bird.conf",
    show: "show route all",
    large: "(4200000001, 1, 2)",
    standard: "(64512,7)",
  },
  {
    name: "FRR",
    start: startFrr,
    file: "frr.conf",
    show: "show bgp ipv4 unicast BLOCK",
    large: "4200000001:1:2",
    standard: "64512:7",
  },
  {
    name: "GoBGP",
    start: startGobgp,
    file: "gobgpd.toml",
    show: "global rib",
    large: "4200000001:1:2",
    standard: "64512:7",
  },
];

test.for(ROUTERS)(
  "$name carries pods' own addresses between two racks and the outside",
  { timeout: 180_000 },
  async (kind) => {
    const site = await startBgpSite(testScope());
    const { outside, manual } = site;
    const router = await kind.start(site.router, manual.read(kind.file));
    const nodes = await Promise.all([site.startNode("a"), site.startNode("b", { link: 2 })]);
    const pods = await Promise.all(nodes.map((node) => addEchoPod(node, `on-${node.name}`)));
    await echoServer(outside.namespace);
    await allReach(pods);
    const devices = () =>
      Promise.all(nodes.flatMap((node, at) => pods[1 - at].addresses.map((to) => deviceTo(node, to))));
    expect(await devices()).not.toContain("eth0");

    const moving = await Promise.all(pods[1].addresses.map((address) => startFlow(pods[0], address)));
    expect(await site.podwire("apply", "-f", "peer.yaml")).toMatchObject({ exitCode: 0 });
    const blocks = await site.blocksOf(...nodes);
    await site.expectLearnt(blocks);
    await site.expectPeer({ established: 2, nodes: 2 });
    for (const pod of pods) {
      for (const [family, address] of pod.addresses.entries()) {
        await reaches(outside.namespace, address, outside.addresses[family]);
        await reaches(pod, outside.addresses[family], address);
      }
    }

    // The racks leave the tunnel under traffic, and its device goes.
    await eventually(async () => expect(await devices()).toEqual(["eth0", "eth0", "eth0", "eth0"]), 60_000);
    for (const node of nodes)
      await eventually(async () => expect(await node.namespace.ipJson("link show type vxlan")).toEqual([]), 30_000);
    await allReach(pods);
    for (const flow of moving) expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });

    await site.editPeer({ communities: ["64512:7", "4200000001:1:2", "no-export"] });
    await eventually(async () => {
      const shown = await router.ask(
        kind.show.replace(
          "BLOCK",
          Object.keys(blocks).find((cidr) => cidr.includes(".")),
        ),
      );
      expect(shown).toContain(kind.standard);
      expect(shown).toContain(kind.large);
    });

    // One agent is stopped and the other killed. Each stays away until the router has seen its session end.
    const flows = await Promise.all(
      pods.flatMap((pod, at) =>
        pod.addresses.flatMap((to) => [startFlow(outside.namespace, to), startFlow(pods[1 - at], to)]),
      ),
    );
    for (const [at, node] of nodes.entries()) {
      await node.agent().stop(at === 0 ? "SIGTERM" : "SIGKILL");
      await eventually(async () => expect(await site.router.run(["ss", "-Htn", "dst", node.addresses[0]])).toBe(""));
      await node.startAgent();
      await eventually(async () => (await node.metric('podwire_bgp_announced_prefixes{peer="rack"}')) === 2, 30_000);
    }
    await site.expectLearnt(blocks);
    for (const flow of flows) expect(await flow.stop()).toMatchObject({ lost: 0, broken: 0 });

    // Far sooner than the restart time, and the racks go back to the tunnel.
    await site.removePeer();
    await site.expectLearnt({}, 10_000);
    await allReach(pods);
    expect(await devices()).not.toContain("eth0");
  },
);
