// Policy with SCTP sockets, which the machine that runs the other tests may lack. Both ends are on the worker.
import { cpSync } from "node:fs";
import { isIPv6 } from "node:net";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { tools } from "../kube/harness/index.ts";
import { installCrd } from "../kube/policy/upstream.ts";
import { app, clusterPolicy, policy } from "../lab/policy/objects.ts";
import { suiteScope, testScope } from "../support/index.ts";
import { patiently } from "./harness/patience.ts";
import { serverRoot } from "./harness/roots.ts";
import { type Site, startSite } from "./harness/site.ts";

const PORTS = [9003, 9005];
const root = await serverRoot("bookworm");
const scope = suiteScope();
let site: Site;

beforeAll(async () => {
  const agnhost = join(await tools("kubernetes"), "agnhost");
  site = await startSite(scope, root, (tree) => cpSync(agnhost, join(tree, "bin/agnhost")));
  await installCrd(site.cluster);
  await site.worker.run("modprobe sctp");
  const serving = PORTS.map((port) => `SERVE_SCTP_PORT_${port}=hello`).join(" ");
  await site.far.run(`env ${serving} setsid --fork /usr/local/bin/agnhost porter >/dev/null 2>&1`);
});

/** Waits until, of the ports, exactly these take an association from `beside`, in both families. */
async function expectOpen(...open: number[]): Promise<void> {
  const outcomeOf = (address: string, port: number) =>
    site.beside.run(
      `/usr/local/bin/agnhost connect --protocol=sctp --timeout=3s ${isIPv6(address) ? `[${address}]` : address}:${port} 2>&1 || true`,
    );
  for (const address of site.far.addresses) {
    for (const port of PORTS) {
      await patiently(async () =>
        expect(await outcomeOf(address, port), `${address} ${port}`).toMatch(open.includes(port) ? /^$/ : /TIMEOUT/),
      );
    }
  }
}

async function apply(...objects: { kind: string; metadata: { name: string } }[]): Promise<void> {
  await site.cluster.apply(...objects);
  for (const { kind, metadata } of objects)
    testScope().defer(() => site.cluster.kubectl(["delete", kind, metadata.name]));
}

const pods = (name: string) => ({ pods: { namespaceSelector: {}, podSelector: app(name) } });
const sctp = (destinationPort: object) => [{ sctp: { destinationPort } }];

test("NetworkPolicy tells SCTP's ports apart, and does not take a TCP port for one", async () => {
  await expectOpen(...PORTS);
  const ports = [
    { protocol: "SCTP", port: 9003 },
    { protocol: "TCP", port: 9005 },
  ];
  await apply(policy("default", "far", { podSelector: app("far"), ingress: [{ ports }] }));
  await expectOpen(9003);
});

test.for([
  ["Admin", "ingress", "far", { from: [pods("beside")] }],
  ["Admin", "egress", "beside", { to: [{ networks: ["0.0.0.0/0", "::/0"] }] }],
  ["Baseline", "ingress", "far", { from: [{ namespaces: {} }] }],
  ["Baseline", "egress", "beside", { to: [pods("far")] }],
] as const)("the %s tier accepts one %s port of a range that it denies", async ([tier, direction, subject, peers]) => {
  await expectOpen(...PORTS);
  const rules = [
    { action: "Accept", ...peers, protocols: sctp({ number: 9005 }) },
    { action: "Deny", ...peers, protocols: sctp({ range: { start: 9000, end: 9010 } }) },
  ];
  await apply(clusterPolicy("sctp", { tier, subject: pods(subject), [direction]: rules }));
  await expectOpen(9005);
});
