// Whether a node that stands by could be converted now.

import { existsSync } from "node:fs";
import { Mac } from "@podwire/shared/ip";
import { listLinks } from "@podwire/shared/netlink/link";
import type { Node } from "../../../api/node.ts";
import type { Fault } from "../../../api/warning.ts";
import { precedingConfigs } from "../../install/conflist.ts";
import { refusalOf } from "../../kernel/requirements.ts";
import { someOf } from "../check.ts";
import { adoptedTable } from "./adopted.ts";
import { whyNotConvert } from "./blockers.ts";
import { ADD_MS } from "./convert.ts";
import { hasHostPorts } from "./flannel-rules.ts";
import { listSandboxes, sandboxOf } from "./sandboxes.ts";
import type { StepContext } from "./step.ts";
import { BRIDGE, findConfig, flannelRoutes, listPorts } from "./survey.ts";

export class Readiness {
  /** When each port that is no known pod was first seen. One that is new may be a pod that is starting. */
  #unknownSince = new Map<string, number>();
  #ofKernel: Fault[] | undefined;

  async blockers(context: StepContext, node: Node): Promise<Fault[]> {
    const { settings, netlink, localNode, blockIndex, record } = context;
    const { cniConfDir } = settings;
    const survey = {
      node,
      localNode,
      blockIndex,
      flannel: record.flannel,
      config: findConfig(cniConfDir),
      preceding: precedingConfigs(cniConfDir).map(({ name }) => name),
      links: listLinks(netlink),
      routes: flannelRoutes(netlink, localNode.pooled),
    };
    return [...whyNotConvert(survey), ...(await this.#kernelFaults()), ...this.#podFaults(context, node)];
  }

  async #kernelFaults(): Promise<Fault[]> {
    const trial = adoptedTable([{ name: "lo", mac: Mac.fromBytes(new Uint8Array(6)), shaper: 1 }]);
    const remedy = "boot a kernel with CONFIG_NF_TABLES_NETDEV and CONFIG_NFT_FWD_NETDEV";
    this.#ofKernel ??= trial && (await refusalOf(trial, "the rules for adopted pods", remedy));
    return this.#ofKernel ?? [];
  }

  #podFaults({ settings, netlink, record }: StepContext, node: Node): Fault[] {
    const { cniStateDir } = settings;
    // `podwire migrate` mounts it only once it is asked to convert a node.
    if (!existsSync(cniStateDir)) {
      const remedy = "run podwire migrate flannel, which mounts it; or correct cniStateDir";
      const isNeeded = node.takeover && listPorts(netlink, []).length > 0;
      return isNeeded ? [{ problem: `the agent does not see ${cniStateDir}`, remedy }] : [];
    }
    const ports = listPorts(netlink, record.subnets);
    const sandboxes = listSandboxes({ ...settings, ...record });
    const unknown = ports.filter((port) => {
      const sandbox = sandboxOf(port, sandboxes);
      // Only the runtime's cache says which hostPorts a pod has.
      return !sandbox || (!sandbox.cached && hasHostPorts(record.network, sandbox.containerId));
    });
    const now = performance.now();
    this.#unknownSince = new Map(unknown.map(({ link: { name } }) => [name, this.#unknownSince.get(name) ?? now]));
    const lasting = unknown.filter(({ link }) => now - (this.#unknownSince.get(link.name) ?? now) > ADD_MS);
    if (lasting.length === 0) return [];
    const names = someOf(lasting.map(({ link, addresses }) => [link.name, ...addresses].join(" ")));
    const remedy = `restart those pods, or take the links off ${BRIDGE}`;
    return [{ problem: `${cniStateDir} has no whole record of what is behind ${names}`, remedy }];
  }
}
