// Puts the cache on the node's links, and takes it off.
import { isPodLink } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import { forgetWindows } from "@podwire/shared/netlink/conntrack-windows";
import { listLinks } from "@podwire/shared/netlink/link";
import type { Request } from "@podwire/shared/netlink/message";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { listFilters, listQdiscs } from "@podwire/shared/netlink/traffic-filters";
import { hasCode } from "@podwire/shared/system/libc";
import { applySysctls } from "@podwire/shared/system/sysctl";
import type { Fault } from "../../../api/warning.ts";
import type { AgentSettings } from "../../../config/index.ts";
import { openAddressStore } from "../../ipam/attachment.ts";
import type { Cache } from "./cache.ts";
import { attach, detach, faultOf, isFit, isOwnLink, type TcLink } from "./links.ts";
import { readRecord, recordFile, writeRecord } from "./record.ts";
import { sysctlChanges } from "./sysctls.ts";

export interface Host {
  netlink: Netlink;
  sysctlDir: string;
  /** The path of record.ts's file. */
  file: string;
}

export function hostOf(netlink: Netlink, { stateDir, sysctlDir }: { stateDir: string; sysctlDir: string }): Host {
  return { netlink, sysctlDir, file: recordFile(openAddressStore(stateDir, netlink, console.error).directory) };
}

export function listTcLinks(netlink: Netlink): TcLink[] {
  const all = listQdiscs(netlink);
  return listLinks(netlink).map((link) => {
    const qdiscs = all.get(link.index) ?? {};
    return { ...link, qdiscs, filters: qdiscs.ingress === "clsact" ? listFilters(netlink, link.index) : [] };
  });
}

/** Attaches the cache to the links of these names and to no others. Gives the indexes of those that are no pod's. */
export function install(
  { netlink, sysctlDir, file }: Host,
  cache: Cache,
  names: Set<string>,
  settings: AgentSettings,
): { exits: number[]; faults: Fault[] } {
  const links = listTcLinks(netlink);
  const used = links.filter((link) => names.has(link.name) && isFit(link));
  const { found, wanted } = sysctlChanges(sysctlDir);
  const record = readRecord(file);
  const added = used.flatMap(({ name, qdiscs }) => (qdiscs.ingress || isOwnLink(name) ? [] : name));
  const qdiscs = [...new Set([...record.qdiscs, ...added])];
  writeRecord(file, { version: 1, sysctls: { ...found, ...record.sysctls }, qdiscs });
  applySysctls(sysctlDir, wanted);

  const faults = links.filter(({ name }) => names.has(name)).flatMap(faultOf);
  const exits: number[] = [];
  for (const link of links) {
    const isUsed = used.includes(link);
    const failure = send(netlink, isUsed ? attach(link, cache, settings) : detach(link, qdiscs));
    if (failure) {
      const remedy = "check that the kernel has sch_ingress and cls_bpf, and what else tc shows on that link";
      faults.push({ problem: `the fast path cannot change ${link.name}: ${failure.message}`, remedy });
    } else if (isUsed && !isPodLink(link.name)) exits.push(link.index);
  }
  return { exits, faults };
}

/** Undoes `install`, and names what it removed. The open connections of `pods` go on under the host's own settings. */
export function uninstall({ netlink, sysctlDir, file }: Host, pods: Address[]): string[] {
  const { sysctls, qdiscs } = readRecord(file);
  const removed = listTcLinks(netlink).flatMap((link) => {
    const requests = detach(link, qdiscs);
    const failure = send(netlink, requests);
    if (failure) throw failure;
    return requests.length > 0 ? `the fast path on ${link.name}` : [];
  });
  if (Object.keys(sysctls).length > 0) forgetWindows(pods);
  applySysctls(sysctlDir, sysctls);
  return [...removed, ...Object.keys(sysctls).map((path) => `podwire's value of ${sysctlDir}/${path}`)];
}

/** Gives the first failure, unless the link has gone. */
function send(netlink: Netlink, requests: Request[]): Error | undefined {
  return [...netlink.attempt(requests).values()].find((failure) => !hasCode(failure, "ENODEV"));
}
