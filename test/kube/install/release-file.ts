import { expect } from "vitest";
import { eventually, PODWIRE } from "../../support/index.ts";
import { type Cluster, loadPodwire, nodesReady } from "../harness/index.ts";
import { release } from "../harness/release.ts";

// Built as this file loads, which has no timeout.
const { image, manifest } = await release();

/** Installs as the manual says: loads the release's image, and applies its podwire.yaml unedited. */
export async function installRelease(cluster: Cluster): Promise<void> {
  await loadPodwire(cluster, image);
  await cluster.kubectl(["apply", "-f", manifest]);
  await nodesReady(cluster);
}

/** What `podwire status` tells an administrator. */
export async function statusOf(cluster: Cluster) {
  const command = [PODWIRE, "status", `--kubeconfig=${cluster.kubeconfig}`, "-o", "json"];
  return JSON.parse((await cluster.namespace.attempt(command)).stdout);
}

/** Waits until `status` finds nothing wrong, and shows the default pool with these ranges from that source. */
export const expectHealthyPool = (cluster: Cluster, ranges: string[], source: RegExp) =>
  eventually(async () => {
    const families = ranges.map((range) => ({ cidrs: [range] }));
    const pools = [{ name: "default", source: expect.stringMatching(source), families }];
    expect(await statusOf(cluster)).toMatchObject({ pools, problems: [] });
  }, 30_000);
