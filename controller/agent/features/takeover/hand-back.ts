// Gives a converted node back to flannel: convert.ts in reverse. The pods that podwire started stay routed.

import { rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { layOut } from "@podwire/shared/contracts/block-layout";
import { ROUTE_PROTOCOL, shaperLinkName } from "@podwire/shared/contracts/marks";
import { addAddress, deleteAddress, loneAddress } from "@podwire/shared/netlink/address";
import { addBridge, enableHairpin } from "@podwire/shared/netlink/bridge";
import { findLink, getLink, hasLink, type Link, listLinks, setLink } from "@podwire/shared/netlink/link";
import { CREATE_OR_REPLACE } from "@podwire/shared/netlink/message";
import { deleteNeighbour } from "@podwire/shared/netlink/neighbour";
import { addRoute, deleteRoute, listRoutes, MAIN_TABLE } from "@podwire/shared/netlink/route";
import { deleteIngress, redirectIngress } from "@podwire/shared/netlink/traffic-control";
import { writeAtomically } from "@podwire/shared/system/atomic-file";
import { applySysctls } from "@podwire/shared/system/sysctl";
import { CONFLIST } from "../../install/conflist.ts";
import { type Attachment, listAttachments } from "../../ipam/attachment.ts";
import { applySettings } from "../../kernel/apply.ts";
import type { TableReconciler } from "../../kernel/nftables/index.ts";
import { PROBE_METRIC } from "../../transport/family-plan.ts";
import { addressesOf, adoptedVeths, isAdopted, noProxyOn, proxyOn } from "./adopted.ts";
import { shaperOf } from "./flannel-rules.ts";
import { loosen, neighboursOf, rename, runForPods } from "./pod-links.ts";
import { reserve } from "./sandboxes.ts";
import type { StepContext } from "./step.ts";
import { BRIDGE, type BridgePort, FLANNEL_PROTOCOL, findConfig, portOf } from "./survey.ts";

/** The kernel acts on a bridge's first carrier within a second. */
const CARRIER_MS = 1200;

type Pod = BridgePort & Attachment;

export async function handBack(context: StepContext, table: TableReconciler): Promise<void> {
  const { settings, netlink, store, record, done } = context;
  const attachments = await store.transaction((transaction) => {
    transaction.closeLeases();
    transaction.recover();
    return listAttachments(transaction);
  });
  const pods = attachments.filter(isAdopted).flatMap((attachment) => {
    const link = findLink(netlink, attachment.key);
    return link ? { ...portOf(netlink, link, record.subnets), ...attachment } : [];
  });

  const bridge = makeBridge(context, pods, attachments);
  done(`made ${BRIDGE}`);
  const enslave = (pod: Pod) => [
    ...neighboursOf(pod, true),
    setLink(pod.key, { master: bridge.index }),
    enableHairpin(pod.key),
  ];
  runForPods(netlink, pods.flatMap(enslave));
  done("put the pods on the bridge");
  await pause(CARRIER_MS);
  runForPods(
    netlink,
    pods.flatMap((pod) => neighboursOf(pod, false, bridge.index)),
  );
  unroute(context, pods);
  for (const { index, shaper } of adoptedVeths(listLinks(netlink), attachments)) {
    if (shaper) runForPods(netlink, [deleteIngress(index), ...redirectIngress(index, shaper)], "ENOENT", "EINVAL");
  }
  await table.converge(undefined);
  done("removed the routes to the pods");
  await store.transaction((transaction) => {
    // The record goes first: with no veth of its name it would be freed, and its connections flushed.
    for (const { key } of attachments.filter(isAdopted)) transaction.discard(key);
    for (const pod of pods) release(context, pod);
  });
  done(`gave back ${pods.length} pods`);

  await reserve({ ...settings, ...record }, addressesOf(attachments.filter((each) => !isAdopted(each))));
  releaseRoutes(context);
  restoreConflist(context);
  done("gave back the routes and the network config");
}

/** It gets the MAC that adopted pods have cached for their gateway. */
function makeBridge(
  { settings: { sysctlDir }, netlink, record, localNode }: StepContext,
  pods: Pod[],
  all: Attachment[],
): Link {
  const { mac, mtu = localNode.podMtu } = pods[0]?.link ?? {};
  if (!hasLink(netlink, BRIDGE)) netlink.run(addBridge(BRIDGE, { mac, mtu }));
  const bridge = getLink(netlink, BRIDGE);
  loosen(sysctlDir, BRIDGE);
  applySysctls(sysctlDir, {
    [`ipv6/conf/${BRIDGE}/accept_ra`]: "0",
    // It cannot solicit a pod until its link-local address has passed.
    [`ipv6/conf/${BRIDGE}/accept_dad`]: "0",
    ...(pods.some(({ details }) => details.ports?.length) && { [`ipv4/conf/${BRIDGE}/route_localnet`]: "1" }),
  });
  netlink.run(
    setLink(BRIDGE, { up: true }),
    ...record.subnets.map((prefix) => addAddress({ link: bridge.index, address: layOut(prefix).gateway, prefix })),
  );
  applySettings(netlink, sysctlDir, { proxies: [proxyOn(BRIDGE, addressesOf(all))] });
  return bridge;
}

function unroute({ settings, netlink, record }: StepContext, pods: Pod[]): void {
  const links = new Set<unknown>(pods.map(({ link }) => link.index));
  const ofPod = ({ link: { index: link }, addresses }: Pod) => [
    ...addresses.map((address) => deleteNeighbour({ table: "neighbour", link, address, permanent: true })),
    ...record.subnets.map((subnet) => deleteAddress(loneAddress(link, layOut(subnet).gateway))),
  ];
  const routes = listRoutes(netlink, ROUTE_PROTOCOL, ({ link }) => links.has(link));
  runForPods(
    netlink,
    [...routes.map(deleteRoute), ...pods.flatMap(ofPod)],
    "ESRCH",
    "ENOENT",
    "EADDRNOTAVAIL",
    "ENXIO",
  );
  applySettings(netlink, settings.sysctlDir, { proxies: pods.map(({ key }) => noProxyOn(key)) });
}

function release({ netlink, record }: StepContext, { key, link, details }: Pod): void {
  const shaper = findLink(netlink, shaperLinkName(key));
  if (shaper) rename(netlink, shaper, shaperOf(record.network, details.containerId ?? ""));
  rename(netlink, link, details.formerLink ?? key, { group: 0, alias: "" });
}

/** The routes to the peers carry traffic until flanneld replaces them, so the agent must not take them for its own. */
function releaseRoutes({ netlink }: StepContext): void {
  const routes = listRoutes(netlink, ROUTE_PROTOCOL, ({ table, gateway }) => table === MAIN_TABLE && Boolean(gateway));
  const carrying = routes.filter(({ metric = 0 }) => metric < PROBE_METRIC);
  netlink.run(...carrying.map((route) => addRoute({ ...route, protocol: FLANNEL_PROTOCOL }, CREATE_OR_REPLACE)));
}

function restoreConflist({ settings: { cniConfDir }, record: { conflist } }: StepContext): void {
  if (conflist && !findConfig(cniConfDir))
    writeAtomically(join(cniConfDir, conflist.name), conflist.text, { flush: true });
  rmSync(join(cniConfDir, CONFLIST), { force: true });
}
