import { readFileSync } from "node:fs";
import type { Lab } from "../../lab/cluster/lab.ts";
import { Namespace } from "../../support/namespace.ts";
import type { Scope } from "../../support/scope.ts";
import { dropFromCache } from "./programs.ts";
import type { Conflist, Site } from "./runtime.ts";

export const IPV4 = ["10.244.1.0/24"];
export const DUAL_STACK = [...IPV4, "fd00:10:244:1::/64"];

const NETWORK = { cniVersion: "1.0.0", name: "pods" };

/** podwire with no agent. */
export async function standalone(scope: Scope, binDir: string, subnets: string[]): Promise<Site> {
  const plugins = [{ type: "podwire", subnets, stateDir: scope.tempDir() }];
  return { host: await Namespace.create(scope, "host"), conflist: { ...NETWORK, plugins }, binDir };
}

/** `ptp` or `bridge` over host-local, with the default routes that podwire gives too. */
export async function reference(scope: Scope, binDir: string, type: string, subnets: string[]): Promise<Site> {
  const conflist = referenceConflist(scope, type, subnets);
  return { host: await Namespace.create(scope, "host"), conflist, binDir };
}

/** A node whose agent is running, with the plugin and the config that it installed. */
export async function agentNode(lab: Lab, name: string) {
  const { namespace, conflist, binDir, addresses } = await lab.startNode(name);
  await dropFromCache(`${binDir}/podwire`);
  return { host: namespace, conflist: JSON.parse(readFileSync(conflist, "utf8")) as Conflist, binDir, addresses };
}

/** A node like that, with `bridge`, `host-local`, `portmap` and `bandwidth`. */
export async function referenceNode(lab: Lab, name: string, binDir: string) {
  const { namespace, addresses } = await lab.addNode(name);
  const conflist = referenceConflist(lab.scope, "bridge", DUAL_STACK);
  conflist.plugins.push(
    { type: "portmap", capabilities: { portMappings: true } },
    { type: "bandwidth", capabilities: { bandwidth: true } },
  );
  return { host: namespace, conflist, binDir, addresses };
}

function referenceConflist(scope: Scope, type: string, subnets: string[]): Conflist {
  const ipam = {
    type: "host-local",
    dataDir: scope.tempDir(),
    ranges: subnets.map((subnet) => [{ subnet }]),
    routes: subnets.map((subnet) => ({ dst: subnet.includes(":") ? "::/0" : "0.0.0.0/0" })),
  };
  return { ...NETWORK, plugins: [{ type, isGateway: true, ipam }] };
}
