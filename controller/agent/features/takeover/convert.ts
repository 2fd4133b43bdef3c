// From flannel's bridge to routed veths. Traffic flows after every step, however long the next takes to come.

import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { formatAlias, parseAlias, type Transaction } from "@podwire/cni";
import { layOut } from "@podwire/shared/contracts/block-layout";
import { POD_GROUP, podLinkName, ROUTE_PROTOCOL, shaperLinkName } from "@podwire/shared/contracts/marks";
import { routesToPod } from "@podwire/shared/contracts/pod-routes";
import { addAddress, loneAddress } from "@podwire/shared/netlink/address";
import { deleteLink, findLink, type Link, listLinks, setLink } from "@podwire/shared/netlink/link";
import { CREATE_OR_REPLACE } from "@podwire/shared/netlink/message";
import { addRoute, deleteRoute } from "@podwire/shared/netlink/route";
import { deleteIngress } from "@podwire/shared/netlink/traffic-control";
import { installConflist } from "../../install/conflist.ts";
import { type Attachment, listAttachments, NETWORK, podLinkOf } from "../../ipam/attachment.ts";
import { applySettings } from "../../kernel/apply.ts";
import type { TableReconciler } from "../../kernel/nftables/index.ts";
import { sourcesAt } from "../../transport/local-node.ts";
import { addressesOf, adoptedTable, adoptedVeths, proxiesOf, proxyOn } from "./adopted.ts";
import { shaperOf } from "./flannel-rules.ts";
import { loosen, neighboursOf, rename, runForPods } from "./pod-links.ts";
import { listSandboxes, type Sandbox, sandboxOf } from "./sandboxes.ts";
import type { StepContext } from "./step.ts";
import { BRIDGE, type BridgePort, findConfig, flannelRoutes, listPorts, portOf } from "./survey.ts";

/** How long an ADD that flannel's plugins have begun may take to end. */
export const ADD_MS = 10_000;
const POLL_MS = 200;

type Pod = BridgePort & Attachment;

/** New pods go to podwire from here on, and wait until it opens its blocks. */
export function replaceConflist({ settings: { cniConfDir, stateDir }, localNode, done }: StepContext): void {
  const config = findConfig(cniConfDir);
  // In this order the runtime always has a config, so the node stays Ready.
  installConflist(cniConfDir, stateDir, localNode.podMtu, config?.name);
  if (!config) return;
  rmSync(join(cniConfDir, config.name), { force: true });
  done(`replaced ${config.name}`);
}

/** Adopts every pod on the bridge, and deletes the bridge. It rejects if a port is still no known pod after `waitMs`. */
export async function adoptPods(context: StepContext, table: TableReconciler, waitMs = 2 * ADD_MS): Promise<void> {
  const { settings, netlink, store, done } = context;
  const bridge = findLink(netlink, BRIDGE);
  if (bridge) loosen(settings.sysctlDir, BRIDGE);
  const found = await identify(context, waitMs);
  const attachments = await store.transaction((transaction) => {
    const pods = found.map(([port, sandbox]) => podOf(port, sandbox));
    for (const pod of pods) claim(context, transaction, pod, bridge);
    if (pods.length > 0) done(`recorded ${pods.length} pods, and renamed their veths`);
    const all = listAttachments(transaction);
    routeTo(context, pods, all);
    if (pods.length > 0) done("routed to the pods");
    return all;
  });

  const links = adoptedVeths(listLinks(netlink), attachments);
  await table.converge(adoptedTable(links));
  const shaped = links.filter(({ shaper }) => shaper);
  runForPods(
    netlink,
    shaped.map(({ index }) => deleteIngress(index)),
    "ENOENT",
    "EINVAL",
  );
  if (found.length > 0) done("took over the pods' frames for each other");
  runForPods(
    netlink,
    links.flatMap(({ name, master }) => (master ? setLink(name, { master: 0 }) : [])),
  );
  if (found.length > 0) done("took the pods off the bridge");
  runForPods(
    netlink,
    links.flatMap((link) => neighboursOf(portOf(netlink, link, context.record.subnets), false)),
  );
  if (listPorts(netlink, []).length > 0) throw new Error(`a pod has just joined ${BRIDGE}`);
  runForPods(netlink, [deleteLink(BRIDGE)]);
  if (bridge) done(`deleted ${BRIDGE}`);
}

/** Pairs each port with its sandbox, once the ADDs that are under way have ended. */
async function identify({ settings, netlink, record }: StepContext, waitMs: number): Promise<[BridgePort, Sandbox][]> {
  for (const deadline = performance.now() + waitMs; ; await pause(POLL_MS)) {
    const ports = listPorts(netlink, record.subnets);
    const sandboxes = listSandboxes({ ...settings, ...record });
    const pairs = ports.flatMap((port): [BridgePort, Sandbox][] => {
      const sandbox = sandboxOf(port, sandboxes);
      return sandbox && (sandbox.cached || Date.now() - sandbox.modifiedMs > ADD_MS) ? [[port, sandbox]] : [];
    });
    const unknown = ports.find((port) => !pairs.some(([known]) => known === port));
    if (!unknown) return pairs;
    if (performance.now() >= deadline)
      throw new Error(`${unknown.link.name} on ${BRIDGE} is no pod that ${settings.cniStateDir} knows`);
  }
}

function podOf(port: BridgePort, { containerId, ifname, cached, modifiedMs }: Sandbox): Pod {
  const formerLink = parseAlias(NETWORK, port.link.alias)?.details.formerLink ?? port.link.name;
  const details = { containerId, ifname, ...cached, since: new Date(modifiedMs).toISOString(), formerLink };
  return { ...port, key: podLinkName(NETWORK, containerId, ifname), details };
}

/** Makes a pod podwire's. Its veth gets the bridge's MAC, which the pod has cached for its gateway. */
function claim({ netlink, record }: StepContext, transaction: Transaction, pod: Pod, bridge: Link | undefined): void {
  const { key, link, details } = pod;
  const addresses = pod.addresses.map(String);
  for (const [other, held] of transaction.entries.allocations) {
    const shared = other !== key && held.find((address) => addresses.includes(address));
    if (shared)
      throw new Error(`flannel gave ${shared}, which a pod holds, to the pod behind ${link.name}; delete that pod`);
  }
  transaction.discard(key);
  transaction.put({ key, addresses, details });
  const shaper = findLink(netlink, shaperOf(record.network, details.containerId ?? ""));
  if (shaper) rename(netlink, shaper, shaperLinkName(key));
  if (link.name === key) return;
  rename(netlink, link, key, { mac: bridge?.mac, group: POD_GROUP, alias: formatAlias(NETWORK, addresses, details) });
}

function routeTo({ settings, netlink, localNode, record }: StepContext, pods: Pod[], all: Attachment[]): void {
  const podLinks = pods.map(podLinkOf);
  // The bridge answers too, since the pods' own replies to each other are about to be taken for the host's.
  const proxies = [...proxiesOf(all), proxyOn(BRIDGE, addressesOf(all))];
  applySettings(netlink, settings.sysctlDir, { podLinks, proxies });
  const sources = sourcesAt(localNode);
  const requests = pods.flatMap((pod) => {
    const { index: link } = pod.link;
    const subnets = record.subnets.filter((subnet) => pod.addresses.some((address) => subnet.contains(address)));
    const routes = pod.addresses.flatMap((address) => routesToPod(address, sources));
    return [
      ...subnets.map((subnet) => addAddress(loneAddress(link, layOut(subnet).gateway))),
      ...neighboursOf(pod, true),
      ...routes.map((route) => addRoute({ ...route, link }, CREATE_OR_REPLACE)),
    ];
  });
  runForPods(netlink, requests);
}

/** Marks flanneld's routes to the peers as podwire's. They lead where they did, and the agent keeps them from here on. */
export function claimRoutes({ netlink, localNode, record, blockIndex, done }: StepContext): void {
  const requests = flannelRoutes(netlink, localNode.pooled).flatMap((route) => {
    const { destination, blackhole } = route;
    if (blackhole) return record.subnets.some((subnet) => subnet.equals(destination)) ? deleteRoute(route) : [];
    const isPeers = blockIndex.overlapping(destination).some(({ cidr, peer }) => peer && cidr.equals(destination));
    return isPeers ? addRoute({ ...route, protocol: ROUTE_PROTOCOL }, CREATE_OR_REPLACE) : [];
  });
  netlink.run(...requests);
  if (requests.length > 0) done(`took over ${requests.length} routes`);
}
