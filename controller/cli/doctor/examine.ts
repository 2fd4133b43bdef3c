import { messageOf } from "@podwire/shared/system/text";
import type { Check, CheckContext, Fault } from "../../agent/features/check.ts";
import { checkPeers } from "../../agent/features/podnet/check-peers.ts";
import { checkNetworkManagers } from "../../agent/features/podnet/network-managers.ts";
import { SETTINGS_RECORD } from "../../agent/recorded-settings.ts";
import { type AgentSettings, agentSettings } from "../../config/index.ts";
import { UsageError } from "../../config/usage-error.ts";
import { type ClientConfig, clientConfigOf, type Flags } from "../cluster/settings.ts";
import { checkAgent, checkLeases, checkNetworks, checkReported } from "./agent.ts";
import { checkForeignRoutes, checkKernelState } from "./drift.ts";
import { checkConfigs, checkPlugin } from "./files.ts";
import { checkFeatures, checkFirewalls, checkForwarding, checkLinkMtus } from "./host.ts";
import { type Desired, readDesired } from "./node-state.ts";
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
  const client = clientConfigOf(flags);
  const settings = settingsOfAgent(client);
  let first: Promise<Desired> | undefined;
  const desiredNow = (): Promise<Desired> => readDesired(settings, client.access);
  const patient: CheckContext = {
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

function settingsOfAgent({ sources, stateDir, node }: ClientConfig): AgentSettings {
  try {
    return agentSettings(sources);
  } catch (cause) {
    if (node) throw cause;
    const hint = `no agent has left ${stateDir}/${SETTINGS_RECORD}, or only root may read it`;
    throw new UsageError(`${messageOf(cause)} (${hint})`, { cause });
  }
}
