// Takes podwire off a node.

import { existsSync, readdirSync, rmdirSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { historyDirectory, storesDirectory } from "@podwire/cni";
import { isDeviceLink, isPodLink, isShaperLink, NFTABLES_TABLE, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { deleteLink, listLinks } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import { listTables, NFPROTO } from "@podwire/shared/netlink/nftables";
import { deleteRoute, listRoutes } from "@podwire/shared/netlink/route";
import { deleteRule, listRules } from "@podwire/shared/netlink/rule";
import { type Netlink, withNetlink } from "@podwire/shared/netlink/socket";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { applySysctls } from "@podwire/shared/system/sysctl";
import type { CleanupSettings } from "../config/index.ts";
import { FEATURES } from "./feature-list.ts";
import { OWN_CONFIG_FILES, otherConfigs } from "./install/conflist.ts";
import { uninstallExecutable } from "./install/executable.ts";
import { openAddressStore } from "./ipam/attachment.ts";
import { foundSysctls } from "./kernel/forwarding.ts";
import { removalOf } from "./kernel/nftables/plan.ts";
import { socketFor } from "./kernel/nftables/ruleset.ts";
import { refuseIfAgentRuns } from "./liveness.ts";
import { SETTINGS_RECORD } from "./recorded-settings.ts";

const OWN_TABLE = new RegExp(`^${NFTABLES_TABLE}(-[a-z]+)?$`);

/**
 * Removes podwire's files and kernel objects, and returns their names. It can be run again after any failure, since the
 * state directory goes last.
 */
export async function cleanUp(settings: CleanupSettings): Promise<string[]> {
  const { cniBinDir, cniConfDir, stateDir } = settings;
  await refuseIfAgentRuns(stateDir);
  // The CNI config goes first, so that the runtime starts no more pods.
  const removed = removeFiles(cniConfDir, (name) => OWN_CONFIG_FILES.includes(name));
  const before = namesIn(cniBinDir);
  uninstallExecutable(cniBinDir);
  const kept = namesIn(cniBinDir);
  removed.push(...before.filter((name) => !kept.includes(name)).map((name) => join(cniBinDir, name)));

  const kernel = withNetlink((netlink) => [
    ...FEATURES.flatMap((feature) => feature.cleanUp?.(stateDir, settings.sysctlDir) ?? []),
    ...removeMarked(netlink),
    ...restoreSysctls(netlink, settings),
  ]);
  const tables = await removeTables();
  const paths = [
    storesDirectory(stateDir),
    historyDirectory(stateDir),
    ...["plugin.log", SETTINGS_RECORD].map((name) => join(stateDir, name)),
    ...FEATURES.flatMap((feature) => feature.paths?.(stateDir) ?? []),
  ].map((path) => basename(path));
  // A rotated or a temporary copy has a suffix.
  const state = removeFiles(stateDir, (name) => paths.some((own) => name === own || name.startsWith(`${own}.`)));
  unless(["ENOENT", "EBUSY", "ENOTEMPTY", "EROFS"], () => rmdirSync(stateDir));
  return removed.concat(kernel, tables, state);
}

function removeMarked(netlink: Netlink): string[] {
  const isOurs = (name: string): boolean => isPodLink(name) || isShaperLink(name) || isDeviceLink(name);
  function remove(requests: Request[]): string[] {
    for (const failure of netlink.attempt(requests).values()) {
      if (!hasCode(failure, "ENODEV", "ESRCH", "ENOENT")) throw failure;
    }
    return requests.map(({ action }) => action.replace(/^delete /, ""));
  }
  return [
    ...remove(listLinks(netlink).flatMap(({ name }) => (isOurs(name) ? deleteLink(name) : []))),
    ...remove(listRoutes(netlink, ROUTE_PROTOCOL).map(deleteRoute)),
    ...remove(listRules(netlink, ROUTE_PROTOCOL).map(deleteRule)),
  ];
}

function restoreSysctls(netlink: Netlink, { cniConfDir, stateDir, sysctlDir }: CleanupSettings): string[] {
  // Leave the sysctls alone if another CNI has been installed since: it found forwarding on, and needs it.
  if (otherConfigs(cniConfDir).length > 0) return [];
  const found = foundSysctls(openAddressStore(stateDir, netlink, console.error).directory);
  applySysctls(sysctlDir, found);
  return Object.keys(found).map((path) => `podwire's value of ${join(sysctlDir, path)}`);
}

async function removeTables(): Promise<string[]> {
  const socket = socketFor("cleanup");
  const names = (["inet", "netdev"] as const).flatMap((family) =>
    listTables(socket.netlink, NFPROTO[family]).flatMap((name) => (OWN_TABLE.test(name) ? `${family} ${name}` : [])),
  );
  await socket.commit(names.flatMap(removalOf));
  return names.map((name) => `table ${name}`);
}

function removeFiles(directory: string, isOurs: (name: string) => boolean): string[] {
  const paths = namesIn(directory)
    .filter(isOurs)
    .map((name) => join(directory, name));
  for (const path of paths) rmSync(path, { recursive: true, force: true });
  return paths;
}

const namesIn = (directory: string): string[] => (existsSync(directory) ? readdirSync(directory) : []);
