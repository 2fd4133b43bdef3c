import { messageOf } from "@podwire/shared/system/text";
import { SETTINGS_RECORD } from "../../node/recorded-settings.ts";
import { type AgentSettings, agentSettings } from "../../settings/settings.ts";
import { type Flags, type Vantage, vantageOf } from "../cluster/settings.ts";
import { UsageError } from "../usage-error.ts";
import { checkAgent, checkLeases, checkNetworks, checkReported } from "./agent.ts";
import type { Check, Fault, Patient } from "./check.ts";
import { type Desired, readDesired } from "./desired.ts";
import { checkForeignRoutes, checkKernelState } from "./drift.ts";
import { checkConfigs, checkPlugin } from "./files.ts";
import { checkFeatures, checkFirewalls, checkForwarding, checkLinkMtus } from "./host.ts";
import { checkNetworkManagers } from "./network-managers.ts";
import { checkPeers } from "./peers.ts";
import { checkHostPorts, checkRoutingRules, checkSourceNat } from "./routing.ts";

/** Causes come before their symptoms. */
const CHECKS: Record<string, Check> = {
  agent: checkAgent,
  leases: checkLeases,
  networks: checkNetworks,
  plugin: checkPlugin,
  "cni-config": checkConfigs,
  kernel: checkFeatures,
  forwarding: checkForwarding,
  firewalls: checkFirewalls,
  "source-nat": checkSourceNat,
  "host-ports": checkHostPorts,
  "network-managers": checkNetworkManagers,
  "routing-rules": checkRoutingRules,
  "foreign-routes": checkForeignRoutes,
  "kernel-state": checkKernelState,
  mtu: checkLinkMtus,
  paths: checkReported,
  peers: checkPeers,
};

export interface Diagnosis {
  node: string;
  passed: string[];
  findings: (Fault & { check: string })[];
  unchecked: { check: string; reason: string }[];
  notes: string[];
}

export async function examine(flags: Flags, peer: string | undefined): Promise<Diagnosis> {
  const vantage = vantageOf(flags);
  const settings = settingsOfAgent(vantage);
  let first: Promise<Desired> | undefined;
  const desiredNow = (): Promise<Desired> => readDesired(settings, vantage.access);
  const patient: Patient = {
    settings,
    peer: peer?.trim().toLowerCase(),
    desiredNow,
    note: (text) => diagnosis.notes.push(text),
    desired: () => (first ??= desiredNow()),
  };

  const diagnosis: Diagnosis = { node: settings.nodeName, passed: [], findings: [], unchecked: [], notes: [] };
  for (const [check, run] of Object.entries(CHECKS)) {
    try {
      const faults = await run(patient);
      if (faults.length === 0) diagnosis.passed.push(check);
      diagnosis.findings.push(...faults.map((fault) => ({ check, ...fault })));
    } catch (error) {
      if (error instanceof UsageError) throw error;
      diagnosis.unchecked.push({ check, reason: messageOf(error) });
    }
  }
  return diagnosis;
}

function settingsOfAgent({ sources, stateDir, node }: Vantage): AgentSettings {
  try {
    return agentSettings(sources);
  } catch (cause) {
    if (node) throw cause;
    const hint = `no agent has left ${stateDir}/${SETTINGS_RECORD}, or only root may read it`;
    throw new UsageError(`${messageOf(cause)} (${hint})`, { cause });
  }
}
