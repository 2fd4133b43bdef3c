// No node and no namespace gets more of a pool than its share, over as many reconciles as it likes.
import { Prefix } from "@podwire/shared/ip";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { claimingPodOf } from "../../api/claiming-pod.ts";
import { readNode } from "../../api/node.ts";
import { parsePod } from "../../api/pod.ts";
import { readPool } from "../../api/pool.ts";
import { plan } from "./plan.ts";

const readClaim = (object) => claimingPodOf(parsePod(object));

const times = <T>(length: number, item: (index: number) => T) => Array.from({ length }, (_, index) => item(index));
const CIDRS = ["10.0.0.0/16"];
const SET = { uid: "real", start: 0, end: 100_000 };

function node(cidrs: string[] = [], { want = 0, published, labels, podCIDRs }: Record<string, unknown> = {}) {
  const blocks = cidrs.map((cidr) => ({ cidr, used: 1 }));
  const wants = [{ pool: "pods", family: 4, blocks: want }];
  const report = { version: 1, addresses: ["192.0.2.1/24"], mode: "auto", blocks, want: wants, released: [] };
  const annotations = { "podwire.io/report": JSON.stringify(report), "podwire.io/pod-cidrs": published };
  return readNode({ metadata: { name: "a", labels, annotations }, spec: { podCIDRs } });
}

function pod(
  name: string,
  { namespace = "shop", uid = SET.uid, set = "db", ip, running = [] }: Record<string, never> = {},
) {
  const annotations = ip ? { "podwire.io/ip": ip } : { "podwire.io/sticky": "true" };
  const metadata = { namespace, name, annotations, ownerReferences: [{ kind: "StatefulSet", name: set, uid }] };
  return readClaim({ metadata, spec: { nodeName: "a" }, status: { podIPs: running.map((ip) => ({ ip })) } });
}

/** Gives a function that runs one reconcile, and keeps the blocks for the next. */
function cluster(spec: object = {}, blocks = []) {
  let ids = 0;
  return function reconcile(own = node(), pods = [], { sets = { "shop/db": SET }, listed = true } = {}) {
    const pool = { metadata: { name: "pods" }, spec: { ipv4: { cidrs: CIDRS }, ...spec }, status: { cidrs: CIDRS } };
    const { created, changed, held, warnings, statuses } = plan(
      {
        pools: [readPool(pool)],
        blocks,
        unreadable: [],
        serviceRanges: [],
        nodes: new Map([["a", own]]),
        namespaces: new Map(["shop", "blog"].map((name) => [name, { name, labels: {} }])),
        claimingPods: listed ? new Map(pods.map((each) => [`${each.namespace}/${each.name}`, each])) : undefined,
        statefulSets: new Map(Object.entries(sets)),
      },
      { now: 0, quarantineMs: 0, newLeaseId: () => String(++ids) },
    );
    const reviewed = (block) => (changed.find(({ before }) => before === block) ?? { after: block }).after ?? [];
    blocks = [...blocks.flatMap(reviewed), ...created];
    return {
      cidrs: blocks.map(({ cidr }) => String(cidr)),
      claims: blocks.flatMap(({ claim, phase }) => (claim ? `${claim.namespace}/${claim.pod} ${phase}` : [])),
      held: held.map(({ cidr }) => String(cidr)),
      free: Number(statuses.get("pods").ipv4.blocks.free),
      reasons: warnings.map(({ reason }) => reason),
      messages: warnings.map(({ message }) => message).join("\n"),
    };
  };
}

describe("a node", () => {
  test("gets no more than its cap by any series of reports", () => {
    const range = fc
      .tuple(fc.nat(0xffff), fc.constantFrom(17, 20, 22, 23, 24, 28, 30, 31, 32, 32, 32))
      .map(([offset, length]) => String(Prefix.of(Prefix.parse(CIDRS[0]).nth(offset), length)));
    const report = fc.record({ cidrs: fc.array(range, { maxLength: 30 }), want: fc.nat(40), fits: fc.boolean() });
    const isCapped = (cap: number, reports) => {
      const reconcile = cluster({ maxBlocksPerNode: cap, nodeSelector: { matchLabels: { fits: "true" } } });
      for (const { cidrs, want, fits } of reports) {
        const { free } = reconcile(node(cidrs, { want, labels: { fits: String(fits) } }));
        expect(256 - free).toBeLessThanOrEqual(cap);
      }
    };
    fc.assert(fc.property(fc.integer({ min: 1, max: 16 }), fc.array(report, { maxLength: 6 }), isCapped), { seed: 1 });
  });

  test("gains nothing by listing addresses in the status of pods that have no right to them", () => {
    const reconcile = cluster({ maxBlocksPerNode: 4, static: ["10.0.255.0/24"] });
    const addresses = times(100, (index) => `10.0.${index}.9`);
    const pods = addresses.map((address, index) => pod(`p${index}`, { ip: "10.0.255.1", running: [address] }));
    const greedy = node(addresses.map((address) => `${address}/32`));
    for (let round = 0; round < 3; round++) expect(reconcile(greedy, pods).free).toBe(255 - 4);
  });

  test("cannot take the static addresses, whole or one by one", () => {
    const spec = { static: ["10.0.255.0/24"] };
    const whole = cluster(spec)(node(["10.0.255.0/24"]), [pod("p", { ip: "10.0.255.1" })]);
    expect(whole).toMatchObject({ claims: ["shop/p Active"], held: [], reasons: ["BlockLimitExceeded"] });
    expect(cluster(spec)(node(times(256, (index) => `10.0.255.${index}/32`))).held).toHaveLength(16);
  });

  test("has its podCIDR counted by its size, unless that is Kubernetes' default", () => {
    const greedy = (podCidr: string, spec: object) => cluster(spec)(node([], { podCIDRs: [podCidr], want: 99 }));
    expect(greedy("10.0.0.0/20", {}).cidrs).toEqual(["10.0.0.0/20"]);
    const refused = greedy("10.0.0.0/20", { maxBlocksPerNode: 2 });
    expect(refused).toMatchObject({ free: 254, messages: expect.stringContaining("podCIDR 10.0.0.0/20") });
    const small = { ipv4: { cidrs: CIDRS, blockSize: 28 }, maxBlocksPerNode: 2 };
    expect(greedy("10.0.0.0/24", small).cidrs).toEqual(["10.0.0.0/24", "10.0.255.240/28"]);
  });

  test("gets back every block that the controller had listed for it, though the cap is lower now", () => {
    const cidrs = ["10.0.0.0/20", "10.0.16.0/24"];
    const restored = cluster({ maxBlocksPerNode: 1 })(node(cidrs, { published: cidrs.join(",") }));
    expect(restored).toMatchObject({ cidrs, reasons: [] });
  });

  test("that is at its cap keeps its lost sticky addresses while pods are listed, and gets them back after", () => {
    const reconcile = cluster({ maxBlocksPerNode: 1 });
    const addresses = times(40, (index) => `10.0.9.${index + 1}`);
    const singles = addresses.map((address) => `${address}/32`);
    const own = node([...singles, "10.0.0.0/24"]);
    expect(reconcile(own, [], { listed: false })).toMatchObject({ cidrs: ["10.0.0.0/24"], held: singles });
    const pods = addresses.map((address, index) => pod(`db-${index}`, { running: [address] }));
    expect(reconcile(own, pods)).toMatchObject({ cidrs: ["10.0.0.0/24", ...singles], reasons: [] });
  });
});

describe("a sticky address", () => {
  const parked = (name: string) => {
    const claim = { namespace: "shop", pod: name, statefulSet: "db" };
    return { cidr: Prefix.parse("10.0.9.1/32"), pool: "pods", masquerade: true, phase: "Parked", since: "2026", claim };
  };

  test.each([
    [pod("db-7", { uid: "forged" }), /another uid/],
    [pod("web-7", { set: "web" }), /does not exist/],
    ...["xx-7", "db-07", "db-7e0", "db-0x7", "db-7.5", "db"].map((name) => [pod(name), /no pod of this name/]),
  ])("is refused to impostor %#", (impostor, message) => {
    expect(cluster()(node(), [impostor])).toMatchObject({ claims: [], messages: expect.stringMatching(message) });
  });

  test("that is parked is neither taken nor freed by an impostor, and goes to the set's own pod", () => {
    const reconcile = cluster({}, [parked("db-7")]);
    for (const impostor of [pod("db-7", { uid: "forged" }), pod("db-7", { set: "web" })]) {
      expect(reconcile(node(), [impostor]).claims).toEqual(["shop/db-7 Parked"]);
    }
    const { claims, cidrs } = reconcile(node(), [pod("db-7")]);
    expect([claims, cidrs[0]]).toEqual([["shop/db-7 Active"], "10.0.9.1/32"]);
  });

  test("is not kept for a name that its set would never give", () => {
    expect(cluster({}, [parked("db-07")])().claims).toEqual([]);
  });

  test("stays with a running pod whose set has gone", () => {
    const reconcile = cluster({}, [parked("db-7")]);
    reconcile(node(), [pod("db-7")]);
    const after = reconcile(node(), [pod("db-7", { running: ["10.0.9.1"] })], { sets: {} });
    expect(after).toMatchObject({ claims: ["shop/db-7 Active"], reasons: [] });
  });
});

describe("a namespace", () => {
  const fixed = (index: number, namespace = "shop") => pod(`p${index}`, { namespace, ip: `10.0.255.${index}` });

  test("has one cap for its static and sticky addresses, with or without a pod, which others do not share", () => {
    const reconcile = cluster({ static: ["10.0.255.0/24"], maxClaimsPerNamespace: 2 });
    reconcile(node(), [pod("db-0")]);
    const { claims, reasons } = reconcile(node(), [fixed(1), fixed(2), pod("db-1"), fixed(3, "blog")]);
    expect(claims).toEqual(["shop/db-0 Recalled", "shop/p1 Active", "blog/p3 Active"]);
    expect(reasons).toEqual(["AddressRefused", "AddressRefused"]);
  });

  test("loses no address when its cap is lowered", () => {
    const spec = { maxClaimsPerNamespace: 2 };
    const [reconcile, pods] = [cluster(spec), [pod("db-0"), pod("db-1")]];
    reconcile(node(), pods);
    spec.maxClaimsPerNamespace = 0;
    expect(reconcile(node(), pods)).toMatchObject({ claims: ["shop/db-0 Active", "shop/db-1 Active"], reasons: [] });
  });

  test("cannot crowd out another's Events", () => {
    const { reasons, messages } = cluster()(node(), [
      ...times(1000, (index) => pod(`db-${index}`, { uid: "forged" })),
      fixed(1, "blog"),
    ]);
    expect(reasons).toHaveLength(51);
    expect(messages).toContain("10.0.255.1 is outside");
  });
});
