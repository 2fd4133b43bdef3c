// What a node can run out of.

import { statfsSync } from "node:fs";
import { unless } from "@podwire/shared/system/libc";
import { readSysctl } from "@podwire/shared/system/sysctl";
import type { Fault } from "../../api/warning.ts";

const CONNTRACK_NEARLY_FULL = 0.9;

export function conntrackFaults(sysctlDir: string): Fault[] {
  const [count, max] = ["count", "max"].map((name) => Number(readSysctl(sysctlDir, `netfilter/nf_conntrack_${name}`)));
  if (!count || !max || count < CONNTRACK_NEARLY_FULL * max) return [];
  const problem = `connection tracking has used 90% of its ${max} entries, and drops new connections when it is full`;
  return [{ problem, remedy: "raise net.netfilter.nf_conntrack_max, or kube-proxy's conntrack.maxPerCore" }];
}

export function diskFaults(stateDir: string): Fault[] {
  const disk = unless(["ENOENT"], () => statfsSync(stateDir));
  const isFull = disk && ((disk.blocks > 0 && disk.bfree === 0) || (disk.files > 0 && disk.ffree === 0));
  const problem = `the file system of ${stateDir} is full, so no pod can start`;
  return isFull ? [{ problem, remedy: "free space on it" }] : [];
}
