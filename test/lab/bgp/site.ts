import { expect } from "vitest";
import { parse } from "yaml";
import { BGP_PEERS, POOLS } from "../../../controller/api/index.ts";
import type { AgentHost } from "../../support/agent.ts";
import { attempt, eventually, type Namespace, PODWIRE, type Scope } from "../../support/index.ts";
import { startSite } from "../addresses/site.ts";
import { readManual } from "../networks/manual.ts";

/** The ranges that a router's kernel has learnt, each with its next hops. */
export async function learntBy(router: Namespace): Promise<Record<string, string>> {
  const routes = [...(await router.ipJson("-4 route show")), ...(await router.ipJson("-6 route show"))];
  const learnt = routes.filter(({ protocol }) => protocol === "bird" || protocol === "bgp");
  const hopsOf = (route) => (route.nexthops ?? [route]).map(({ gateway }) => gateway);
  return Object.fromEntries(learnt.map((route) => [route.dst, hopsOf(route).sort().join()]));
}

/** A lab whose pool is not masqueraded, and whose router is yet to get a BGP daemon. */
export async function startBgpSite(scope: Scope, agent = "") {
  const site = await startSite(scope, "", agent);
  const manual = readManual(scope, "bgp.md");
  await site.editSpec(POOLS, "default", { masquerade: false });
  const { spec } = parse(manual.read("peer.yaml"));
  const podwire = (...words: string[]) =>
    attempt([PODWIRE, ...words, `--store=${site.storeSpec}`], { cwd: manual.cwd });
  return {
    ...site,
    manual,
    podwire,
    /** The manual's BGPPeer, with changes. */
    addPeer: (changes: object = {}, name = "rack") =>
      site.store.create(BGP_PEERS, { metadata: { name }, spec: { ...spec, ...changes } }),
    editPeer: (changes: object, name = "rack") => site.editSpec(BGP_PEERS, name, changes),
    removePeer: (name = "rack") => site.remove(BGP_PEERS, name),
    expectPeer: (status: object, name = "rack") =>
      eventually(async () => expect((await site.store.get(BGP_PEERS, { name })).status).toEqual(status), 45_000),
    /** What the router should have of these nodes' ordinary blocks. */
    async blocksOf(...nodes: AgentHost[]): Promise<Record<string, string>> {
      const entries = (await site.blocks()).flatMap(({ cidr, node: name, claim }) => {
        const node = nodes.find((each) => each.name === name);
        return node && !claim ? [[cidr, node.addresses[cidr.includes(":") ? 1 : 0]]] : [];
      });
      expect(entries.length).toBeGreaterThanOrEqual(nodes.length);
      return Object.fromEntries(entries);
    },
    expectLearnt: (routes: Record<string, string>, timeoutMs = 30_000) =>
      eventually(async () => expect(await learntBy(site.router)).toEqual(routes), timeoutMs),
  };
}

export type BgpSite = Awaited<ReturnType<typeof startBgpSite>>;
