import { messageOf } from "@podwire/shared/system/text";
import { FEATURES } from "../../agent/feature-list.ts";
import type { Check, CheckContext } from "../../agent/features/check.ts";
import type { NodeState } from "../../agent/features/index.ts";
import { SETTINGS_RECORD } from "../../agent/recorded-settings.ts";
import { standsBy } from "../../api/takeover.ts";
import type { Fault } from "../../api/warning.ts";
import { type AgentSettings, agentSettings } from "../../config/index.ts";
import { UsageError } from "../../config/usage-error.ts";
import { ifPermitted, withCluster } from "../cluster/listing.ts";
import type { ClientConfig } from "../cluster/settings.ts";
import { checkAgent, checkLeases } from "./agent.ts";
import { checkKernelState } from "./drift.ts";
import { checkConfigs, checkPlugin } from "./files.ts";
import { checkFeatures } from "./host.ts";
import { readNodeState } from "./node-state.ts";

/** The checks, by name. Causes come before their symptoms, and checks of one name show as one. */
function checksWith(readState: () => Promise<NodeState>): Map<string, [string, Check][]> {
  const ofAgent = {
    agent: checkAgent,
    leases: checkLeases,
    plugin: checkPlugin,
    "cni-config": checkConfigs,
    kernel: checkFeatures,
  };
  const last: Record<string, Check> = { "kernel-state": (context) => checkKernelState(context, readState) };
  const all = [ofAgent, ...FEATURES.map(({ checks = {} }) => checks), last].flatMap((checks) => Object.entries(checks));
  return Map.groupBy(all, ([name]) => name);
}

/** The checks that hold on a node that flannel has: those of whether podwire could take it over. */
const ON_STANDBY = ["agent", "leases", "plugin", "kernel", "firewalls", "takeover"];

export interface Diagnosis {
  node: string;
  passed: string[];
  findings: (Fault & { check: string })[];
  unchecked: { check: string; reason: string }[];
  notes: string[];
}

export async function diagnose(client: ClientConfig, peer?: string): Promise<Diagnosis> {
  const settings = settingsOfAgent(client);
  const readState = (): Promise<NodeState> => readNodeState(settings, client.access);
  let first: Promise<NodeState> | undefined;
  const context: Omit<CheckContext, "skip"> = {
    settings,
    peer: peer?.trim().toLowerCase(),
    state: () => (first ??= readState()),
    hasAny: (kind) =>
      withCluster(client.access, async (list) => Boolean((await ifPermitted(list(kind, () => true)))?.items.length)),
    note: (text) => diagnosis.notes.push(text),
  };

  const diagnosis: Diagnosis = { node: settings.nodeName, passed: [], findings: [], unchecked: [], notes: [] };
  const isStandby = await context.state().then(
    ({ datapath }) => standsBy(datapath.localNode.takeover),
    () => false,
  );
  if (isStandby) context.note("flannel has a node, so only its readiness for podwire migrate flannel was checked");
  for (const [check, parts] of checksWith(readState)) {
    if (isStandby && !ON_STANDBY.includes(check)) continue;
    try {
      const faults: Fault[] = [];
      let isSkipped = false;
      function skip(why: string): [] {
        isSkipped = true;
        context.note(`${check} was skipped: ${why}`);
        return [];
      }
      for (const [, run] of parts) faults.push(...(await run({ ...context, skip })));
      if (faults.length === 0 && !isSkipped) diagnosis.passed.push(check);
      diagnosis.findings.push(...faults.map((fault) => ({ check, ...fault })));
    } catch (error) {
      if (error instanceof UsageError) throw error;
      diagnosis.unchecked.push({ check, reason: messageOf(error) });
    }
  }
  return diagnosis;
}

export function settingsOfAgent({ sources, stateDir, node }: ClientConfig): AgentSettings {
  try {
    return agentSettings(sources);
  } catch (cause) {
    if (node) throw cause;
    const hint = `no agent has left ${stateDir}/${SETTINGS_RECORD}, or only root may read it`;
    throw new UsageError(`${messageOf(cause)} (${hint}); from another machine, give --node NAME or --all`, { cause });
  }
}
