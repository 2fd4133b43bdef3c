import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import type { Family } from "../ip/index.ts";
import { readIfPresent } from "./atomic-file.ts";
import { unless } from "./libc.ts";

export const NET_SYSCTLS = "/proc/sys/net";

/** Values by their path below the directory of network settings, in the order to write them. */
export type Sysctls = Record<string, string>;

export function readSysctl(directory: string, path: string): string | undefined {
  return readIfPresent(`${directory}/${path}`)?.trim();
}

/** Writes each setting that exists and differs. A write takes the kernel's routing lock, and a read does not. */
export function applySysctls(directory: string, sysctls: Sysctls): void {
  for (const [path, value] of Object.entries(sysctls)) {
    if ((readSysctl(directory, path) ?? value) !== value) writeFileSync(`${directory}/${path}`, value);
  }
}

/** What must change for the host to forward these families; nothing where it already does. */
export function forwardingChanges(directory: string, families: Family[]): Sysctls {
  const isOff = (path: string): boolean => readFileSync(`${directory}/${path}`, "utf8").trim() === "0";
  const changes: Sysctls = {};
  if (families.includes(4) && isOff("ipv4/ip_forward")) changes["ipv4/ip_forward"] = "1";
  if (families.includes(6) && isOff("ipv6/conf/all/forwarding")) {
    // A router ignores router advertisements, and drops the routes that they gave it, unless accept_ra is 2.
    for (const link of unless(["ENOENT"], () => readdirSync(`${directory}/ipv6/conf`)) ?? []) {
      const read = (name: string): string | undefined => readSysctl(directory, `ipv6/conf/${link}/${name}`);
      const listens =
        !["all", "default", "lo"].includes(link) && read("accept_ra") === "1" && read("forwarding") === "0";
      if (listens) changes[`ipv6/conf/${link}/accept_ra`] = "2";
    }
    changes["ipv6/conf/all/forwarding"] = "1";
  }
  return changes;
}
