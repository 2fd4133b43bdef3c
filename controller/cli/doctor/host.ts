// What the host's kernel has and lacks.

import { readSysctl } from "@podwire/shared/system/sysctl";
import type { Check } from "../../agent/features/check.ts";
import { missingForRules, missingLinkKinds } from "../../agent/kernel/requirements.ts";
import { missingFromKernel, tableOf } from "../../agent/node-plan.ts";
import { familiesAt } from "../../agent/transport/datapath.ts";
import { TRANSPORTS } from "../../agent/transport/index.ts";
import type { Fault } from "../../api/warning.ts";
import type { AgentSettings } from "../../config/index.ts";

const CONNTRACK_NEARLY_FULL = 0.9;

export const checkFeatures: Check = async ({ settings, state }) => {
  const faults = [...(await missingFromKernel(settings)), ...missingForTransports(settings)];
  const read = (path: string): string | undefined => readSysctl(settings.sysctlDir, path);
  const [count, max] = [read("netfilter/nf_conntrack_count"), read("netfilter/nf_conntrack_max")];
  if (Number(max) > 0 && Number(count) >= CONNTRACK_NEARLY_FULL * Number(max)) {
    const problem = `connection tracking holds ${count} of ${max} entries, and drops new connections when it is full`;
    faults.push({ problem, remedy: "raise net.netfilter.nf_conntrack_max, or kube-proxy's conntrack.maxPerCore" });
  }
  if (faults.length > 0) return faults;

  const known = await state();
  if (familiesAt(known.datapath).includes(6) && read("ipv6/conf/all/forwarding") === undefined) {
    faults.push({ problem: "a pool has IPv6, and the kernel has none", remedy: "boot without ipv6.disable=1" });
  }
  return [...faults, ...(await missingForRules(tableOf(known)))];
};

function missingForTransports({ mode }: AgentSettings): Fault[] {
  return missingLinkKinds(TRANSPORTS.flatMap((transport) => transport.linkKinds?.(mode) ?? []));
}
