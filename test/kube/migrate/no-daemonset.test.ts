// flanneld as part of the node's own software, as in k3s, where the operator stops it.
import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { echoServer, eventually, probe, testScope } from "../../support/index.ts";
import { laptopOf } from "../cli/laptop.ts";
import { podwireImage, testImages } from "../harness/images.ts";
import { applyManifests, loadPodwire, nodesReady, rolledOut, startCluster } from "../harness/index.ts";
import { startNode } from "../harness/node.ts";
import { CNI_CONFIG, CONFLIST, copyPayload, copyPlugins, PAYLOAD } from "./flannel.ts";

const NETWORK = "10.42.0.0/16";

test("a node whose flanneld was stopped, and one that never had it, join flannel's last node", {
  timeout: 600_000,
}, async () => {
  const cluster = await startCluster(testScope(), { clusterCidr: NETWORK });
  for (const node of cluster.nodes) {
    node.namespace.sysctl("ipv4/ip_forward", 1);
    copyPlugins(node.file("/opt/cni/bin"));
    copyPayload(node.file(PAYLOAD), readFileSync(cluster.kubeconfig, "utf8"));
    cpSync(node.file(join(PAYLOAD, "flannel")), node.file("/opt/cni/bin/flannel"));
    writeFileSync(node.file(`${PAYLOAD}/net.json`), JSON.stringify({ Network: NETWORK, Backend: { Type: "vxlan" } }));
    writeFileSync(node.file(`/etc/cni/net.d/${CONFLIST}`), JSON.stringify(CNI_CONFIG));
    const flags = `--ip-masq --kube-subnet-mgr --kubeconfig-file=kubeconfig --net-config-path=net.json`;
    const script = `cd ${PAYLOAD}; echo $$ >pid; NODE_NAME=${node.name} exec ./flanneld ${flags}`;
    await node.launch("sh", "-c", script);
  }
  await nodesReady(cluster);
  const pods = await Promise.all(cluster.nodes.map((node) => cluster.startPod(`on-${node.name}`, node)));
  await loadPodwire(cluster);
  await applyManifests(cluster, { kustomization: { components: ["flannel-migration"] } });
  await rolledOut(cluster);

  const { podwire } = laptopOf(cluster);
  await eventually(async () => expect(await podwire("migrate", "flannel")).toMatchObject({ exitCode: 0 }), 30_000);
  const unconfirmed = await podwire("migrate", "flannel", "--node=node-1");
  expect(unconfirmed).toMatchObject({ exitCode: 2, stderr: expect.stringContaining("stop it on node-1") });
  async function convert(name: string): Promise<void> {
    const { exitCode, stdout, stderr } = await podwire("migrate", "flannel", `--node=${name}`, "--flanneld-stopped");
    expect({ exitCode, stderr }).toEqual({ exitCode: 0, stderr: "" });
    expect(stdout).not.toContain("restarting the agents");
  }
  // k3s with no flannel looks for configs in another directory, where there is none.
  const [first] = cluster.nodes;
  await first.run(["sh", "-c", `kill "$(cat ${PAYLOAD}/pid)"`]);
  rmSync(first.file(`/etc/cni/net.d/${CONFLIST}`));
  await convert(first.name);

  const joined = await startNode(cluster, "node-3", [...(await testImages()), await podwireImage()], {
    clusterCidr: NETWORK,
  });
  await joined.startKubeProxy();
  await rolledOut(cluster);
  await eventually(
    async () => expect((await podwire("migrate", "flannel")).stdout).toContain("node-3: flannel has not annotated"),
    60_000,
  );
  await convert(joined.name);

  pods.push(await cluster.startPod("on-node-3", joined));
  for (const pod of pods) await echoServer(pod);
  for (const from of pods) {
    for (const to of pods)
      await eventually(async () => expect(await probe(from, "tcp", to.addresses[0])).toBe(from.addresses[0]));
  }
});
