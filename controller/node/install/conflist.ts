import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { writeIfChanged } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { NETWORK } from "../attachments/attachment.ts";

export const CONFLIST = "10-podwire.conflist";

export function conflistText(stateDir: string, mtu: number): string {
  const capabilities = { portMappings: true, bandwidth: true, ips: true, "io.kubernetes.cri.pod-annotations": true };
  const conflist = {
    // containerd 1.x rejects a 1.1.0 result, and ignores the list from which newer runtimes pick.
    cniVersion: "1.0.0",
    cniVersions: ["1.0.0", "1.1.0"],
    name: NETWORK,
    plugins: [{ type: "podwire", stateDir, mtu, capabilities }],
  };
  return `${JSON.stringify(conflist, null, 2)}\n`;
}

export function installConflist(confDir: string, stateDir: string, mtu: number): void {
  try {
    mkdirSync(confDir, { recursive: true });
    writeIfChanged(join(confDir, CONFLIST), conflistText(stateDir, mtu), { flush: true });
  } catch (cause) {
    throw new Error(`cannot write the network config: ${messageOf(cause)}; cniConfDir must be writable`, { cause });
  }
}

/** The names of the other network configs in the directory. */
export function otherConfigs(confDir: string): string[] {
  const names = unless(["ENOENT"], () => readdirSync(confDir, { withFileTypes: true })) ?? [];
  return names
    .filter((entry) => !entry.isDirectory() && entry.name !== CONFLIST && /\.(conf|conflist|json)$/.test(entry.name))
    .map(({ name }) => name)
    .sort();
}

/** Those that a runtime would use instead of podwire's: it takes the first by name. */
export const winningConfigs = (confDir: string): string[] => otherConfigs(confDir).filter((name) => name < CONFLIST);
