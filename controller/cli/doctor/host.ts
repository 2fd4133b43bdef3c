// What the host's kernel has and lacks.

import { readSysctl } from "@podwire/shared/system/sysctl";
import type { Check } from "../../agent/features/check.ts";
import { conntrackFaults } from "../../agent/kernel/capacity.ts";
import { missingForRules, missingLinkKinds } from "../../agent/kernel/requirements.ts";
import { missingFromKernel, tableOf } from "../../agent/node-plan.ts";
import { familiesAt } from "../../agent/transport/datapath.ts";
import { TRANSPORTS } from "../../agent/transport/index.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";

export const checkFeatures: Check = async ({ settings, state }) => {
  const { sysctlDir } = settings;
  const faults = [
    ...(await missingFromKernel(settings)),
    ...missingForTransports(settings),
    ...conntrackFaults(sysctlDir),
  ];
  if (faults.length > 0) return faults;

  const known = await state();
  if (familiesAt(known.datapath).includes(6) && readSysctl(sysctlDir, "ipv6/conf/all/forwarding") === undefined) {
    faults.push({ problem: "a pool has IPv6, and the kernel has none", remedy: "boot without ipv6.disable=1" });
  }
  return [...faults, ...(await missingForRules(tableOf(known)))];
};

function missingForTransports({ mode }: AgentSettings): Fault[] {
  return missingLinkKinds(TRANSPORTS.flatMap((transport) => transport.linkKinds?.(mode) ?? []));
}
