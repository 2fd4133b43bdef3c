import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { PODWIRE, run, testScope } from "../../support/index.ts";
import { startControlPlane } from "../harness/index.ts";

test("the API server takes a plan of either scheme as it is printed", async () => {
  const plane = await startControlPlane(testScope());
  await plane.kubectl(["apply", "-f", fileURLToPath(new URL("../../../manifests/crds", import.meta.url))]);
  await plane.kubectl(["wait", "--for=condition=Established", "crd/addresspools.podwire.io"]);
  for (const [words, ipv4] of [
    ["--cidr 10.64.0.0/12,fd00::/48", "10.76.0.0/14"],
    ["--scheme rings --cidr fd00::/48 --node-id 5", "10.40.0.0/13"],
  ]) {
    const input = await run([PODWIRE, "plan", "--regions", "eu,no", "--zones", "2", ...words.split(" ")]);
    await plane.kubectl(["apply", "--validate=strict", "-f", "-"], { input });
    expect((await plane.get("addresspool", "pods-r2-z2")).spec).toMatchObject({
      ipv4: { cidrs: [ipv4], blockSize: 24 },
      ipv6: { cidrs: ["fd00:0:0:c000::/50"], blockSize: 64 },
      nodeSelector: { matchLabels: { "topology.kubernetes.io/region": "no", "topology.kubernetes.io/zone": "zone-2" } },
    });
    await plane.kubectl(["delete", "addresspools", "--all"]);
  }
});
