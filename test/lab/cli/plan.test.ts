import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { attempt, PODWIRE } from "../../support/index.ts";

const plan = (words) => attempt([PODWIRE, "plan", ...words.split(" ").filter(Boolean)]);

test("a dual-stack plan gives a pool for each zone, with names that kubectl reads as text", async () => {
  const { stdout } = await plan("--cidr FD00::/48,10.64.0.0/12 --regions eu,no --zones {region}-a,1e3,c --pods 110");
  const pools = parseAllDocuments(stdout, { version: "1.1" }).map((document) => document.toJS());
  expect(pools).toHaveLength(6);
  expect(pools[4]).toEqual({
    apiVersion: "podwire.io/v1alpha1",
    kind: "AddressPool",
    metadata: { name: "pods-r2-z2" },
    spec: {
      ipv4: { cidrs: ["10.74.0.0/15"], blockSize: 25 },
      ipv6: { cidrs: ["fd00:0:0:a000::/51"], blockSize: 64 },
      nodeSelector: { matchLabels: { "topology.kubernetes.io/region": "no", "topology.kubernetes.io/zone": "1e3" } },
      priority: 10,
    },
  });
});

test("in the rings, a node past 254 has an address in its zone and none on the backbone", async () => {
  const { pools } = JSON.parse((await plan("--scheme rings --regions 2 --zones 3 --node-id 300 -o json")).stdout);
  expect(pools.at(-1).node).toEqual({
    id: 300,
    address: "10.2.49.44",
    blocks: [{ cidr: "10.41.44.0/24", gateway: "10.41.44.1", pods: "10.41.44.2-10.41.44.254" }],
  });
});

test.each([
  ["", "--cidr 10.1.0.0/16"],
  ["--cidr 10.1.0.0/16 --zones 3 --nodes 100", "need a /15"],
  ["--cidr 10.1.0.5/16", "write 10.1.0.0/16"],
  ["--cidr 224.0.0.0/8", "pods cannot have addresses"],
  ["--cidr 10.1.0.0/16 --node-id 256", "blocks 0 to 255"],
  ["--cidr 10.1.0.0/16 --nodes 1e3", "whole number"],
  ["--cidr 10.1.0.0/16 --zones 0", "whole number"],
  ["--cidr 10.1.0.0/16 --zones a,a", "a twice"],
  ["--cidr 10.1.0.0/16 --zones a\nb", "label value"],
  ["--cidr 10.1.0.0/16 --zones {region}a", "--regions"],
  ["--cidr fd00::/8 --regions 100 --zones 100", "limit is 1024"],
  ["--scheme rings --regions 16", "15 regions"],
  ["--scheme rings --cidr 10.1.0.0/16", "only for IPv6"],
  ["--scheme rings --node-id 0", "1 to 4094"],
])("%j is refused with the cause", async (words, cause) => {
  expect(await plan(words)).toEqual({ exitCode: 2, stdout: "", stderr: expect.stringContaining(cause) });
});
