// What stands between a node and its next phase. Each function is pure.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import type { Prefix } from "@podwire/shared/ip";
import type { Link } from "@podwire/shared/netlink/link";
import type { Route } from "@podwire/shared/netlink/route";
import type { BlockIndex } from "../../../api/block-index.ts";
import { endpointIn, FLANNEL_BACKENDS, type Flannel, unsupportedBackend } from "../../../api/flannel.ts";
import type { Node } from "../../../api/node.ts";
import { needsFlannel } from "../../../api/takeover.ts";
import type { Fault } from "../../../api/warning.ts";
import { flannelDevice, flannel as flannelTransport } from "../../transport/flannel.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import { uplinkFor } from "../../transport/position.ts";
import { someOf } from "../check.ts";
import type { NodeState } from "../index.ts";
import type { FlannelConfig } from "./survey.ts";

/** The plugins whose work podwire's own does. */
const REPLACED_PLUGINS = ["flannel", "bridge", "portmap", "bandwidth"];

export interface Survey {
  node: Node;
  localNode: LocalNode;
  blockIndex: BlockIndex;
  flannel: Flannel;
  config: FlannelConfig | undefined;
  /** The names of the configs that a runtime prefers to podwire's. */
  preceding: string[];
  links: Link[];
  routes: Route[];
}

export const subnetsOf = ({ podCidrs }: Node, flannel: Flannel): Prefix[] =>
  podCidrs.filter(({ family }) => endpointIn(flannel, family));

export function whyNotConvert(survey: Survey): Fault[] {
  const { backend } = survey.flannel;
  if (FLANNEL_BACKENDS.includes(backend))
    return [addressFaults, underlayFaults, configFaults].flatMap((of) => of(survey));
  return [unsupportedBackend(backend)];
}

function addressFaults({ node, localNode, blockIndex, flannel, routes }: Survey): Fault[] {
  const faults: Fault[] = [];
  const remedy = "set clusterCidr to flannel's network, and check with podwire status that the controller runs";
  const subnets = subnetsOf(node, flannel);
  const own = blockIndex.routedTo(node.name);
  if (subnets.length < flannel.endpoints.length) {
    faults.push({
      problem: "the Node lacks a podCIDR for a family of flannel's",
      remedy: "flannel on etcd cannot be taken over",
    });
  }
  const unleased = subnets.filter((subnet) => !own.some(({ cidr }) => cidr.equals(subnet)));
  if (unleased.length > 0) faults.push({ problem: `its podCIDR ${someOf(unleased)} is not its block`, remedy });
  const extra = localNode.families.find((family) => !endpointIn(flannel, family));
  if (extra) faults.push({ problem: `a pool has IPv${extra}, and flannel does not route that`, remedy });
  const isKnown = ({ destination }: Route): boolean =>
    blockIndex.overlapping(destination).some(({ cidr, peer }) => peer?.flannel && cidr.equals(destination));
  const unknown = routes.filter((route) => route.gateway && !isKnown(route)).map(({ destination }) => destination);
  if (unknown.length > 0) {
    const problem = `it routes ${someOf(unknown)}, which is no block of a node of flannel's`;
    faults.push({ problem, remedy: `${remedy}; delete the route if its Node has gone` });
  }
  return faults;
}

function underlayFaults({ node, localNode, flannel, links }: Survey): Fault[] {
  return flannel.endpoints.flatMap(({ address, mac, mtu }): Fault | [] => {
    const device = links.find(({ name }) => name === flannelDevice(flannel, address.family));
    const local = (flannel.backend === "vxlan" && device?.vxlan?.local) || address;
    const isOuter = address.family === localNode.tunnelSource.family;
    if (flannel.backend === "vxlan" && !mac)
      return { problem: "flannel has published no MAC", remedy: "restart flanneld" };
    if (!uplinkFor(localNode, address.family)?.address.equals(local) && !(!device && node.endpoint?.equals(local))) {
      const remedy = `give the Node the annotation ${ANNOTATION.nodeIp}, with flannel's addresses`;
      return { problem: `flannel sends from ${local}, which podwire does not take for the node's address`, remedy };
    }
    if (isOuter && !localNode.endpoint.equals(address)) {
      const remedy = `give the Node the annotation ${ANNOTATION.endpoint}=${address}`;
      return { problem: `flannel's peers reach the node at ${address}, and podwire's would not`, remedy };
    }
    if (isOuter && mtu && mtu < localNode.tunnelMtu) {
      return {
        problem: `flannel's MTU is ${mtu}, and podwire's would be ${localNode.tunnelMtu}`,
        remedy: `set mtu to ${mtu}`,
      };
    }
    return [];
  });
}

function configFaults({ config, preceding }: Survey): Fault[] {
  const others = preceding.filter((name) => name !== config?.name);
  const chained = config?.plugins.filter((type) => !REPLACED_PLUGINS.includes(type)) ?? [];
  const remedy = "uninstall that for the migration, and install it again afterwards";
  return [
    ...(others.length > 0
      ? [{ problem: `the runtime would prefer ${someOf(others)} to podwire's config`, remedy }]
      : []),
    ...(chained.length > 0
      ? [{ problem: `${config?.name} chains ${someOf(chained)}, which new pods would start without`, remedy }]
      : []),
  ];
}

export function whyNotFinish({ node, datapath, blockIndex }: NodeState): Fault[] {
  const waiting = datapath.peers.filter(({ name, paths, pending }) => {
    const { flannel, takeover } = blockIndex.routedTo(name)[0]?.peer ?? {};
    const isUndecided = pending.length > 0 || paths.some(({ transport }) => transport === flannelTransport);
    return flannel && (!takeover || needsFlannel(takeover) || isUndecided);
  });
  const problem = `packets for ${someOf(waiting.map(({ name }) => name))} still take flannel's path`;
  const firewalls = node.report?.problems?.filter(({ reason }) => reason === "FirewallBlocks") ?? [];
  return [
    ...(waiting.length > 0 ? [{ problem, remedy: "run podwire migrate flannel --finish" }] : []),
    ...firewalls.map(({ problem, remedy }) => ({ problem, remedy })),
  ];
}
