// The agent leaves its settings on the node, so that commands which are run there need not be told them again.
import { mkdirSync } from "node:fs";
import { isIPv6 } from "node:net";
import { decodeJson } from "@podwire/cni";
import { readIfPresent, writeIfChanged } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { AgentSettings } from "../config/index.ts";
import type { Logger } from "../runtime/log.ts";

export const SETTINGS_RECORD = "agent.json";

/** The settings to record: those that say how to read the cluster, and what the node should look like. */
const KEPT = [
  "store",
  "apiServer",
  "etcdCa",
  "etcdCert",
  "etcdKey",
  "nodeName",
  "nodeIp",
  "mode",
  "mtu",
  "noMasquerade",
  "vxlanPort",
  "vxlanChecksumOffload",
  "encryption",
  "wireguardPort",
  "fastPath",
  "networkPolicy",
  "cniBinDir",
  "cniConfDir",
  "cniStateDir",
];

const recordSchema = z.object({ version: z.literal(1), settings: z.record(z.string(), z.string()) });

export function recordSettings(given: AgentSettings, log: Logger): void {
  const { host, port } = given.listen;
  const settings = {
    ...Object.fromEntries(
      Object.entries(given).flatMap(([key, value]) => (KEPT.includes(key) ? [[key, `${value}`]] : [])),
    ),
    listen: `${isIPv6(host) ? `[${host}]` : host}:${port}`,
  };
  try {
    mkdirSync(given.stateDir, { recursive: true, mode: 0o700 });
    writeIfChanged(`${given.stateDir}/${SETTINGS_RECORD}`, `${JSON.stringify({ version: 1, settings })}\n`);
  } catch (error) {
    log.warn(`cannot record the settings, so podwire doctor must be given them: ${messageOf(error)}`);
  }
}

/**
 * The recorded settings, as a user would write them. Undefined where no agent has run, or the caller may not read its
 * state.
 */
export function recordedSettings(stateDir: string): Record<string, string> | undefined {
  const text = unless(["EACCES", "ENOTDIR"], () => readIfPresent(`${stateDir}/${SETTINGS_RECORD}`));
  return decodeJson(recordSchema, text ?? "")?.settings;
}
