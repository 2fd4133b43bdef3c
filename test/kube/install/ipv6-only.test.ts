import { expect, test } from "vitest";
import { testScope } from "../../support/index.ts";
import { startCluster } from "../harness/index.ts";
import { expectWorkingNetwork } from "./reachability.ts";
import { expectHealthyPool, installRelease } from "./release-file.ts";

test("a cluster with IPv6 alone, which states no pod range, needs no edit", async () => {
  const cluster = await startCluster(testScope(), { ipv6Only: true });
  await installRelease(cluster);
  const pods = await expectWorkingNetwork(cluster);
  await expectHealthyPool(cluster, ["fd00:10:244::/56"], /podwire's defaults/);
  for (const { addresses } of pods) expect(addresses).toEqual([expect.stringMatching(/^fd00:10:244:/)]);
});
