import { realpathSync } from "node:fs";
import { expect, test } from "vitest";
import { locate } from "../../../scripts/image/programs.ts";
import { ECHO_PORT, eventually, nft, PODWIRE, probe, testScope } from "../../support/index.ts";
import { listing } from "../../support/nftables.ts";
import { podwireJson } from "../cli/operator.ts";
import { addEchoPod, reaches } from "../cluster/lab.ts";
import { expectTraffic } from "../networks/inspect.ts";
import { startNetworkLab } from "../networks/lab.ts";
import { putPolicy, startPod } from "../policy/objects.ts";

test("with no nft on the node: hostPorts, policy, a Network, doctor and cleanup", async () => {
  const lab = await startNetworkLab(testScope());
  const node = await lab.addNode("bare");
  const { namespace } = node;
  const enter = namespace.enter.bind(namespace);
  const hide = `mount --bind /dev/null ${realpathSync(locate("nft"))} && exec "$@"`;
  namespace.enter = (command) => enter(["unshare", "--mount", "sh", "-c", hide, "sh", ...command]);
  expect((await namespace.attempt(["nft", "--version"])).exitCode).not.toBe(0);
  await node.startAgent();

  const portMappings = [{ hostPort: 8080, containerPort: ECHO_PORT, protocol: "tcp" }];
  const published = await addEchoPod(node, "published", { runtimeConfig: { portMappings } });
  await reaches(lab.outside.namespace, node.addresses[0], lab.outside.addresses[0], { port: 8080 });

  const guarded = await startPod(lab.store, node, "shop", "guarded");
  await reaches(published, guarded.addresses[0], published.addresses[0]);
  await putPolicy(lab.store, "shop", "deny", { podSelector: {} });
  await eventually(() => expect(probe(published, "udp", guarded.addresses[0], { timeoutMs: 300 })).rejects.toThrow());
  await eventually(async () => {
    await probe(published, "udp", guarded.addresses[0], { timeoutMs: 100 }).catch(() => {});
    expect(
      await node.metric('podwire_policy_dropped_packets_total{direction="ingress",reason="denied"}'),
    ).toBeGreaterThan(0);
  });

  await lab.create("storage", { type: "routed", pool: { ipv4: "172.30.0.0/24" } });
  const [near, far] = [await lab.join(node, "near", "storage"), await lab.join(lab.b, "far", "storage")];
  await expectTraffic(near, near.extra, far.extra);

  await eventually(async () => {
    expect(await podwireJson(node, "doctor")).toMatchObject({ exitCode: 0, findings: [], unchecked: [] });
  }, 30_000);
  await node.agent().stop();
  const removed = await namespace.run([PODWIRE, "cleanup", ...node.dirFlags]);
  expect(removed.match(/table inet \S+/g)).toHaveLength(3);
  namespace.enter = enter;
  expect(await listing(namespace)).toEqual({});
});

test("doctor sees an element or a rule that was swapped for another", async () => {
  const { a } = await startNetworkLab(testScope());
  await a.agent().stop();
  const rules = (await listing(a.namespace))["inet podwire chain from-pod"];
  await nft(
    a.namespace,
    `flush set inet podwire masqueraded4; add element inet podwire masqueraded4 { 10.9.0.0/24 }
    flush chain inet podwire from-pod; table inet podwire { chain from-pod { ${rules.map(() => "counter;").join(" ")} }; }`,
  );
  expect((await podwireJson(a, "doctor")).findings).toContainEqual(
    expect.objectContaining({
      problem: "different: set masqueraded4 of table inet podwire, chain from-pod of table inet podwire",
    }),
  );
});
