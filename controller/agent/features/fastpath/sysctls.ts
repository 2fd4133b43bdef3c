// Conntrack sees two packets a second of a cached flow, and so loses track of its TCP window.
import { readSysctl, type Sysctls } from "@podwire/shared/system/sysctl";

const TCP = "netfilter/nf_conntrack_tcp";

/** The settings that differ from what the fast path needs, with the values that they have and should have. */
export function sysctlChanges(directory: string): { found: Sysctls; wanted: Sysctls } {
  const established = readSysctl(directory, `${TCP}_timeout_established`);
  if (established === undefined) throw new Error(`${directory}/netfilter has no settings of TCP connection tracking`);
  const needed = {
    [`${TCP}_be_liberal`]: "1",
    // Or a reset would count as invalid once 2 GiB have gone by. Linux has this from 5.14.
    [`${TCP}_ignore_invalid_rst`]: "1",
    // Or an idle connection would be forgotten in five minutes, since its last acknowledgement went unseen.
    [`${TCP}_timeout_unacknowledged`]: established,
  };
  const changes: ReturnType<typeof sysctlChanges> = { found: {}, wanted: {} };
  for (const [path, value] of Object.entries(needed)) {
    const found = readSysctl(directory, path) ?? value;
    if (found !== value) [changes.found[path], changes.wanted[path]] = [found, value];
  }
  return changes;
}
