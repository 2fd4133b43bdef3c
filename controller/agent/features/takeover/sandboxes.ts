// What the runtime and flannel's plugins keep of each pod under cniStateDir: libcni's cache of results, host-local's
// reservations, and flannel's own records.

import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CniError, type Details, decodeJson, readPortMappings } from "@podwire/cni";
import { Address } from "@podwire/shared/ip";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import { withLock } from "@podwire/shared/system/lock";
import * as z from "zod/mini";
import type { BridgePort } from "./survey.ts";

const MAX_FILE_BYTES = 2 ** 20;
/** The owner of the reservations that keep host-local from the addresses of podwire's own pods. */
const OWN_RESERVATION = "podwire";

export interface Sandbox {
  containerId: string;
  ifname: string;
  addresses: string[];
  /** Absent until its ADD has ended, and under a runtime that caches no results. */
  cached?: Pick<Details, "netns" | "pod" | "ports">;
  modifiedMs: number;
  files: string[];
}

export interface CniState {
  cniStateDir: string;
  network: string;
}

const id = z.string().check(z.regex(/^[a-z\d][\w.-]*$/i));
const cacheSchema = z.object({
  containerId: id,
  ifName: id,
  networkName: z.string(),
  netns: z.optional(z.string()),
  cniArgs: z.nullish(z.array(z.tuple([z.string(), z.string()]))),
  capabilityArgs: z.optional(z.unknown()),
  result: z.object({ ips: z.array(z.object({ address: z.string() })) }),
});

const reservationsIn = ({ cniStateDir, network }: CniState): string => join(cniStateDir, "networks", network);

/** Every sandbox of flannel's network that either source knows, live or not. */
export function listSandboxes(state: CniState): Sandbox[] {
  const sandboxes = new Map<string, Sandbox>();
  function sandbox(containerId: string, ifname: string, { path, modifiedMs }: StateFile): Sandbox {
    const files = [join(state.cniStateDir, "flannel", containerId)];
    const found = sandboxes.getOrInsert(`${containerId} ${ifname}`, {
      containerId,
      ifname,
      addresses: [],
      modifiedMs,
      files,
    });
    found.files.push(path);
    return found;
  }
  for (const file of readFiles(join(state.cniStateDir, "results"), (name) => name.startsWith(`${state.network}-`))) {
    const cache = decodeJson(cacheSchema, file.text);
    if (cache?.networkName !== state.network) continue;
    const addresses = cache.result.ips.flatMap(({ address }) => Address.tryParse(address.split("/")[0] ?? "") ?? []);
    Object.assign(sandbox(cache.containerId, cache.ifName, file), {
      addresses: addresses.map(String),
      cached: detailsIn(cache),
    });
  }
  for (const file of readReservations(state)) {
    const [containerId = "", ifname = "eth0"] = file.text.trim().split(/\s+/);
    if (containerId === OWN_RESERVATION || !z.validate(id, containerId) || !z.validate(id, ifname)) continue;
    const found = sandbox(containerId, ifname, file);
    if (!found.addresses.includes(file.name)) found.addresses.push(file.name);
  }
  return [...sandboxes.values()];
}

function detailsIn({ netns, cniArgs, capabilityArgs }: z.output<typeof cacheSchema>): Sandbox["cached"] {
  const { K8S_POD_NAMESPACE: namespace, K8S_POD_NAME: name, K8S_POD_UID: uid } = Object.fromEntries(cniArgs ?? []);
  const pod = namespace && name ? { namespace, name, uid } : undefined;
  try {
    return { netns, pod, ports: readPortMappings({ runtimeConfig: capabilityArgs }) };
  } catch (error) {
    // The record then counts as damaged, which holds up the node only if that pod runs and has a hostPort.
    if (error instanceof CniError) return undefined;
    throw error;
  }
}

/** The sandbox behind a port. Files outlive a reboot, so of several with its addresses the newest is meant. */
export function sandboxOf({ far, addresses }: BridgePort, sandboxes: Sandbox[]): Sandbox | undefined {
  return sandboxes
    .filter(
      (each) => each.ifname === far?.name && addresses.some((address) => each.addresses.includes(String(address))),
    )
    .sort((a, b) => b.modifiedMs - a.modifiedMs)[0];
}

export function removeFiles({ files }: Sandbox): void {
  for (const path of files) rmSync(path, { force: true });
}

/** Keeps host-local from giving out exactly these addresses, which podwire's own pods hold. */
export async function reserve(state: CniState, addresses: Address[]): Promise<void> {
  const directory = reservationsIn(state);
  const found = readReservations(state);
  const wanted = addresses.map(String);
  const stale = found.filter(({ name, text }) => text === OWN_RESERVATION && !wanted.includes(name));
  const missing = wanted.filter((address) => !found.some(({ name }) => name === address));
  if (stale.length + missing.length === 0) return;
  mkdirSync(directory, { recursive: true });
  writeFileSync(join(directory, "lock"), "", { flag: "a" });
  await withLock(join(directory, "lock"), () => {
    for (const { path } of stale) rmSync(path, { force: true });
    for (const name of missing)
      unless(["EEXIST"], () => writeFileSync(join(directory, name), OWN_RESERVATION, { flag: "wx" }));
  });
}

/** Removes the folders of flannel's plugin and of its network. */
export function removeDirectories(state: CniState): void {
  for (const path of [reservationsIn(state), join(state.cniStateDir, "flannel")])
    rmSync(path, { recursive: true, force: true });
}

interface StateFile {
  name: string;
  path: string;
  text: string;
  modifiedMs: number;
}

const readReservations = (state: CniState): StateFile[] =>
  readFiles(reservationsIn(state), (name) => Address.tryParse(name) !== undefined);

function readFiles(directory: string, isWanted: (name: string) => boolean): StateFile[] {
  return (unless(["ENOENT"], () => readdirSync(directory)) ?? []).filter(isWanted).flatMap((name) => {
    const path = join(directory, name);
    const stats = statSync(path, { throwIfNoEntry: false });
    const text = stats?.isFile() && stats.size <= MAX_FILE_BYTES ? readIfPresent(path) : undefined;
    return stats && text !== undefined ? { name, path, text, modifiedMs: stats.mtimeMs } : [];
  });
}
