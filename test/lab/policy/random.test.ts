import { setTimeout as pause } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { NAMESPACES as NAMESPACE_KIND, NODES } from "../../../controller/api/index.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { withCluster } from "../../../controller/cli/cluster/listing.ts";
import { explain } from "../../../controller/cli/explain/explain.ts";
import { readPolicySnapshot } from "../../../controller/cli/explain/snapshot.ts";
import { attempt, eventually, PODWIRE, testScope } from "../../support/index.ts";
import { podwireJson } from "../cli/operator.ts";
import { startLab } from "../cluster/lab.ts";
import {
  CLUSTER_POLICIES,
  defineClusterPolicies,
  put,
  putClusterPolicy,
  putPolicy,
  remove,
  startPod,
} from "./objects.ts";
import { type Shot, tap } from "./packets.ts";
import { MAX_CLUSTER_POLICIES, MAX_POLICIES, PORTS, PROTOCOLS, randomCase } from "./random.ts";
import { isAllowed } from "./reference.ts";

const SEED = Number(process.env.POLICY_SEED ?? 1);
const CASES = Number(process.env.POLICY_CASES ?? 40);
const PLACES = [
  ["x", 0],
  ["y", 0],
  ["x", 1],
  ["y", 1],
] as const;

/** Four pods on two nodes with a tunnel between them, and a host outside that can reach the pods. */
async function startHosts() {
  const lab = await startLab(testScope());
  const nodes = await Promise.all([lab.startNode("a"), lab.startNode("b", { link: 2 })]);
  const pods = await Promise.all(
    PLACES.map(([space, at], index) => startPod(lab.store, nodes[at], space, `p${index}`)),
  );
  for (const { addresses, node } of pods) {
    await lab.router.ip(...addresses.map((address, family) => `route add ${address} via ${node.addresses[family]}`));
  }
  const hosts = await Promise.all([
    ...pods.map(async (pod) => ({ ...pod, ...(await tap(pod, { namespace: pod.node.namespace, link: pod.veth })) })),
    tap(lab.outside.namespace, { namespace: lab.router, link: "out" }).then((ends) => ({ ...lab.outside, ...ends })),
  ]);
  const shots = hosts.flatMap((from, source) =>
    hosts.flatMap((to, target) =>
      (from === to ? [] : [0, 1]).flatMap((family) =>
        PROTOCOLS.flatMap((protocol) =>
          PORTS.map((port) => ({
            source,
            target,
            from: from.addresses[family],
            to: to.addresses[family],
            protocol,
            port,
          })),
        ),
      ),
    ),
  );
  /** Sends every shot, and gives those that arrived. */
  async function volley() {
    const numbers = shots.map((shot) => hosts[shot.source].send(shot));
    await pause(10);
    const arrived = hosts.map((host) => new Set(host.arrived()));
    return shots.filter(({ target }, index) => arrived[target].has(numbers[index])).map(nameOf);
  }
  return { lab, nodes, pods, shots, volley, addresses: hosts.flatMap(({ addresses }) => addresses) };
}

const nameOf = ({ from, to, protocol, port }: Shot) => `${from} > ${to} ${port}/${protocol}`;

test("real packets, the reference, explain and flows agree on random policies of all three tiers", {
  timeout: CASES * 8000,
}, async () => {
  const { lab, nodes, pods, shots, volley, addresses } = await startHosts();
  const { store, storeSpec } = lab;
  await eventually(async () => expect(await volley()).toEqual(shots.map(nameOf)));

  // The outside host is also a Node, which has no agent.
  const host = { metadata: { name: "outside" } };
  await put(store, NODES, {
    ...host,
    status: { addresses: lab.outside.addresses.map((address) => ({ type: "ExternalIP", address })) },
  });
  await defineClusterPolicies(store);

  const outcomes = new Set<string>();
  const deciders = new Set<string>();
  // A failure prints its case. Shrinking would wait out the deadline at every step.
  for (const [round, world] of fc
    .sample(randomCase(pods.length, addresses), { seed: SEED, numRuns: CASES, unbiased: true })
    .entries()) {
    const about = `case ${round} of seed ${SEED}: ${JSON.stringify(world)}`;
    for (const [name, labels] of Object.entries(world.namespaces)) {
      await put(store, NAMESPACE_KIND, { metadata: { name, labels } });
      for (let index = 0; index < MAX_POLICIES; index++) {
        const policy = world.policies[index];
        if (policy?.namespace === name) await putPolicy(store, name, `p${index}`, policy.spec);
        else await remove(store, NETWORK_POLICIES, name, `p${index}`);
      }
    }
    for (let index = 0; index < MAX_CLUSTER_POLICIES; index++) {
      const spec = world.clusterPolicies[index];
      if (spec) await putClusterPolicy(store, `c${index}`, spec);
      else await remove(store, CLUSTER_POLICIES, undefined, `c${index}`);
    }
    await eventually(() => put(store, NODES, { metadata: { ...host.metadata, labels: world.nodeLabels } }));
    for (const [index, { labels, ports }] of world.pods.entries()) await pods[index].describe(labels, ports);

    const end = (index: number, address: string) => {
      if (!pods[index]) return { address, node: world.nodeLabels };
      return { address, pod: { ...world.pods[index], namespace: pods[index].ref.namespace } };
    };
    const expected = shots
      .filter((shot) => isAllowed(world, { ...shot, from: end(shot.source, shot.from), to: end(shot.target, shot.to) }))
      .map(nameOf);
    outcomes.add(expected.join());
    // Twice in a row, so that rules which the agents only pass through cannot satisfy it.
    await eventually(async () => expect([await volley(), await volley()], about).toEqual([expected, expected]), 45_000);

    const cluster = await withCluster({ store: storeSpec }, readPolicySnapshot);
    const explained = shots.filter((shot) => explain(cluster, { ...shot, namespace: "default" }).allowed);
    expect(explained.map(nameOf), about).toEqual(expected);

    // The volleys above may have used up the kernel's rate limit, so each try waits for it to fill again.
    const denials = shots.flatMap((shot) => {
      const { egress, ingress } = explain(cluster, { ...shot, namespace: "default" });
      const [direction, check] = egress.allowed ? ["ingress", ingress] : ["egress", egress];
      const rule = check.reason === "cluster-rule" ? check.clusterRules.at(-1) : undefined;
      for (const { tier, action } of check.clusterRules ?? []) deciders.add(`${tier} ${action}`);
      const why = rule ? `${rule.policy} ${rule.tier} ${rule.rule}` : check.policies.map(({ policy }) => policy).sort();
      return check.allowed ? [] : `${nameOf(shot)} ${direction} ${why}`;
    });
    await eventually(async () => {
      await pause(600);
      const since = new Date().toISOString();
      await volley();
      const answers = await Promise.all(nodes.map((node) => podwireJson(node, "flows")));
      const shown = answers
        .flatMap(({ flows }) => flows.filter(({ time, port }) => time >= since && PORTS.includes(port)))
        .map(
          (flow) =>
            `${nameOf({ ...flow, from: flow.from.address, to: flow.to.address })} ${flow.direction} ${flow.policies}${flow.tier ? ` ${flow.tier} ${flow.rule}` : ""}`,
        );
      expect(shown.sort(), about).toEqual(denials.sort());
    }, 45_000);
    if (round % 8 > 0) continue;
    const shot = shots[(round * 37) % shots.length];
    const flags = [`--store=${storeSpec}`, `--port=${shot.port}`, `--protocol=${shot.protocol}`];
    const { exitCode } = await attempt([PODWIRE, "explain", shot.from, shot.to, ...flags]);
    expect(exitCode, about).toBe(expected.includes(nameOf(shot)) ? 0 : 1);
  }
  expect(deciders.size, "each action of each tier has matched").toBe(6);
  expect(outcomes.size).toBeGreaterThan(CASES / 2);
});
