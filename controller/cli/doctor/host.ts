// The host's kernel and its settings.
import type { Family } from "@podwire/shared/ip";
import { listLinks } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { readSysctl } from "@podwire/shared/system/sysctl";
import { type Check, type Fault, someOf } from "../../agent/features/check.ts";
import { hostPortsOf } from "../../agent/features/hostport/ports.ts";
import { findConflictingFirewalls } from "../../agent/features/podnet/conflicting-firewalls.ts";
import { firewallTable } from "../../agent/features/podnet/rules.ts";
import { describeAttachment } from "../../agent/ipam/attachment.ts";
import { missingForPolicy, missingForRules, missingLinkKinds } from "../../agent/kernel/requirements.ts";
import { familiesAt } from "../../agent/transport/datapath.ts";
import { TUNNEL_OVERHEAD } from "../../agent/transport/local-node.ts";
import { attachmentsIn } from "./node-state.ts";

const CONNTRACK_NEARLY_FULL = 0.9;

export const checkFeatures: Check = async ({ settings, desired }) => {
  const faults: Fault[] = missingLinkKinds(settings.mode === "direct" ? ["veth"] : ["veth", "vxlan"]);
  faults.push(...(await missingForPolicy(settings)));
  const read = (path: string): string | undefined => readSysctl(settings.sysctlDir, path);
  const [count, most] = [read("netfilter/nf_conntrack_count"), read("netfilter/nf_conntrack_max")];
  if (Number(most) > 0 && Number(count) >= CONNTRACK_NEARLY_FULL * Number(most)) {
    const problem = `connection tracking holds ${count} of ${most} entries, and drops new connections when it is full`;
    faults.push({ problem, remedy: "raise net.netfilter.nf_conntrack_max, or kube-proxy's conntrack.maxPerCore" });
  }
  if (faults.length > 0) return faults;

  const { datapath, underlay, attachments } = await desired();
  if (familiesAt(datapath).includes(6) && read("ipv6/conf/all/forwarding") === undefined) {
    faults.push({ problem: "a pool has IPv6, and the kernel has none", remedy: "boot without ipv6.disable=1" });
  }
  return [...faults, ...(await missingForRules(firewallTable(datapath, underlay, hostPortsOf(attachments), settings)))];
};

export const checkForwarding: Check = async ({ settings: { sysctlDir, stateDir }, desired }) => {
  function faultsOf(family: Family, links: string[] = []): Fault[] {
    // IPv4 also goes by the setting of the link that a packet came in by.
    const paths =
      family === 4
        ? ["ipv4/ip_forward", ...links.map((link) => `ipv4/conf/${link}/forwarding`)]
        : ["ipv6/conf/all/forwarding"];
    const off = paths.find((path) => readSysctl(sysctlDir, path) === "0");
    if (!off) return [];
    const remedy = `run sysctl -w net/${off}=1, and remove what turns it off from /etc/sysctl.d`;
    return [{ problem: `IPv${family} forwarding is off (net/${off}), so pods cannot be reached`, remedy }];
  }
  // The pods that are here tell what is needed even while the cluster cannot be read.
  const inUse = new Set(attachmentsIn(stateDir).flatMap(({ addresses }) => addresses.map(({ family }) => family)));
  const known = [...inUse].flatMap((family) => faultsOf(family));
  if (known.length > 0) return known;
  const { datapath } = await desired();
  const links = datapath.localNode.uplinks.flatMap(({ address, link }) => (address.family === 4 ? link : []));
  return familiesAt(datapath).flatMap((family) => faultsOf(family, links));
};

export const checkFirewalls: Check = async () =>
  (await findConflictingFirewalls()).map(({ chain, remedy }) => ({ problem: `${chain} drops pods' packets`, remedy }));

export const checkLinkMtus: Check = async ({ desired }) => {
  const { datapath, attachments } = await desired();
  const { podMtu, uplinks, tunnelSource } = datapath.localNode;
  const faults: Fault[] = [];
  const overhead = datapath.own.tunnels ? TUNNEL_OVERHEAD[tunnelSource.family] : 0;
  const narrow = uplinks.find(({ mtu }) => podMtu + overhead > mtu);
  if (narrow) {
    const problem = `the pods' MTU is ${podMtu}, and ${narrow.link} carries ${narrow.mtu - overhead}${overhead ? " through the tunnel" : ""}`;
    faults.push({
      problem,
      remedy: `raise the MTU of ${narrow.link}; or set mtu to ${narrow.mtu - overhead} or less (IPv6 needs 1280), and restart the pods`,
    });
  }
  const mtus = new Map(withNetlink(listLinks).map(({ name, mtu }) => [name, mtu]));
  const older = attachments.filter(({ key }) => (mtus.get(key) ?? 0) > podMtu).map(describeAttachment);
  if (older.length > 0) {
    faults.push({
      problem: `the MTU is now ${podMtu}, and these keep a larger one: ${someOf(older)}`,
      remedy: "restart those pods",
    });
  }
  return faults;
};
