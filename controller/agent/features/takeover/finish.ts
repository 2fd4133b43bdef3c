// Removes what is left of flannel: of each pod that has ended, and at last of the node.

import { rmdirSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { layOut } from "@podwire/shared/contracts/block-layout";
import { podLinkName } from "@podwire/shared/contracts/marks";
import { addAddress, deleteAddress, type LinkAddress, loneAddress } from "@podwire/shared/netlink/address";
import { deleteLink, hasLink } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import { findConnections } from "@podwire/shared/netlink/netfilter";
import { type Netlink, withNetlink } from "@podwire/shared/netlink/socket";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { applySysctls } from "@podwire/shared/system/sysctl";
import { standsBy } from "../../../api/takeover.ts";
import { NETWORK } from "../../ipam/attachment.ts";
import { flannelDevice } from "../../transport/flannel.ts";
import { removeMasquerade, removePodRules, removeSharedRules, shaperOf } from "./flannel-rules.ts";
import { readRecord, type TakeoverRecord } from "./record.ts";
import { listSandboxes, removeDirectories, removeFiles, type Sandbox } from "./sandboxes.ts";
import type { StepContext } from "./step.ts";
import { BRIDGE } from "./survey.ts";

const SUBNET_FILE = "/run/flannel/subnet.env";
const LOOPBACK_INDEX = 1;

/** containerd stops an adopted pod through podwire's plugin, which knows nothing of what flannel's plugins made. */
export async function sweepEnded(context: StepContext): Promise<void> {
  const { settings, netlink, record } = context;
  const ended = listSandboxes({ ...settings, ...record }).filter(
    ({ containerId, ifname }) => !hasLink(netlink, podLinkName(NETWORK, containerId, ifname)),
  );
  // With a bridge, one of them may be a pod that is starting.
  if (!hasLink(netlink, BRIDGE)) await forget(context, ended);
}

async function forget({ netlink, record }: StepContext, sandboxes: Sandbox[]): Promise<void> {
  const ids = sandboxes.map(({ containerId }) => containerId);
  await removePodRules(record.network, ids);
  removeAll(
    netlink,
    ids.map((id) => deleteLink(shaperOf(record.network, id))),
  );
  for (const sandbox of sandboxes) removeFiles(sandbox);
}

export async function finish(context: StepContext): Promise<void> {
  const { settings, netlink, record, done } = context;
  netlink.run(...inheritedAddresses(record).map(addAddress));
  if (removeAll(netlink, deviceRemovals(record)).length > 0) done("deleted flannel's devices");
  await forget(context, listSandboxes({ ...settings, ...record }));
  await removeMasquerade();
  await removeSharedRules();
  done("removed flannel's rules");

  removeDirectories({ ...settings, ...record });
  rmSync(join(settings.cniBinDir, "flannel"), { force: true });
  const subnets = readIfPresent(SUBNET_FILE);
  if (record.subnets.some((subnet) => subnets?.includes(`=${layOut(subnet).gateway}/`))) {
    rmSync(SUBNET_FILE);
    unless(["EBUSY", "ENOTEMPTY", "EROFS"], () => rmdirSync(dirname(SUBNET_FILE)));
  }
  tighten(context);
  done("removed flannel's files");
}

/** Puts back the strict reverse-path filtering that the uplinks had. */
export function tighten({ settings, record }: StepContext): void {
  for (const { link, was } of record.loosened ?? [])
    applySysctls(settings.sysctlDir, { [`ipv4/conf/${link}/rp_filter`]: was });
}

/** The addresses of flannel's devices. The host's connections to pods have them as their source, so they move to lo. */
function inheritedAddresses({ flannel, subnets }: TakeoverRecord): LinkAddress[] {
  return flannel.backend === "vxlan" ? subnets.map(({ first }) => loneAddress(LOOPBACK_INDEX, first)) : [];
}

/** Removes those addresses once no connection has one, and says whether they have gone. */
export function dropUnusedAddresses({ netlink, record }: StepContext): boolean {
  const entries = inheritedAddresses(record);
  const isUsed = ({ address }: LinkAddress): boolean =>
    findConnections({ family: address.family, hints: [address.toBytes()] }, ({ reply }) =>
      reply.destination.equals(address),
    ).length > 0;
  if (entries.some(isUsed)) return false;
  removeAll(netlink, entries.map(deleteAddress));
  return true;
}

/** For `cleanup`: what a converted node has inherited from flannel. */
export function removeInherited(stateDir: string): string[] {
  const record = readRecord(stateDir);
  if (!record || standsBy(record.phase)) return [];
  const requests = [...deviceRemovals(record), ...inheritedAddresses(record).map(deleteAddress)];
  return withNetlink((netlink) => removeAll(netlink, requests)).map(({ action }) => action.replace(/^delete /, ""));
}

const deviceRemovals = ({ flannel, subnets }: TakeoverRecord): Request[] =>
  flannel.backend === "vxlan" ? subnets.map(({ family }) => deleteLink(flannelDevice(flannel, family))) : [];

/** Gives the removals that found something to remove. */
function removeAll(netlink: Netlink, requests: Request[]): Request[] {
  const failures = netlink.attempt(requests);
  for (const failure of failures.values()) if (!hasCode(failure, "ENODEV", "EADDRNOTAVAIL")) throw failure;
  return requests.filter((request) => !failures.has(request));
}
