import { expect, test } from "vitest";
import { testScope } from "../../support/index.ts";
import { startKubeadmCluster } from "../harness/kubeadm.ts";
import { kubeadmImages } from "../harness/kubeadm-images.ts";
import { expectWorkingNetwork } from "./reachability.ts";
import { expectHealthyPool, installRelease } from "./release-file.ts";

await kubeadmImages();

test("a dual-stack cluster from kubeadm init and join needs no edit, and pods get their node's podCIDRs", async () => {
  const ranges = ["172.20.0.0/14", "fd00:172:20::/52"];
  const cluster = await startKubeadmCluster(testScope(), ranges.join());
  await installRelease(cluster);
  const pods = await expectWorkingNetwork(cluster);
  await expectHealthyPool(cluster, ranges, /kube-system\/kubeadm-config/);
  for (const { node, addresses } of pods) {
    const { podCIDRs } = (await cluster.get("node", node.name)).spec;
    expect(addresses).toEqual(podCIDRs.map((cidr: string) => cidr.replace(/0?\/\d+$/, "2")));
  }
});
