// Checks of the host's own settings, routes and rules.

import { LINK_PREFIX, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { AddressSet, type Family } from "@podwire/shared/ip";
import { readHostRoute } from "@podwire/shared/netlink/host-route";
import { listLinks } from "@podwire/shared/netlink/link";
import { matchRoute } from "@podwire/shared/netlink/lookup";
import { listOtherRoutes, MAIN_TABLE } from "@podwire/shared/netlink/route";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { readSysctl } from "@podwire/shared/system/sysctl";
import type { Fault } from "../../../api/warning.ts";
import { attachmentsIn, describeAttachment } from "../../ipam/attachment.ts";
import { familiesAt } from "../../transport/datapath.ts";
import { deviceAddress } from "../../transport/flannel.ts";
import { type HostCheck, someOf } from "../check.ts";

export const checkForwarding: HostCheck = async ({ settings: { sysctlDir, stateDir }, state }) => {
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
  const { datapath } = await state();
  const links = datapath.localNode.uplinks.flatMap(({ address, link }) => (address.family === 4 ? link : []));
  return familiesAt(datapath).flatMap((family) => faultsOf(family, links));
};

export const checkLinkMtus: HostCheck = async ({ settings, state }) => {
  const { datapath, attachments } = await state();
  const { podMtu, uplinks, encryption } = datapath.localNode;
  const faults: Fault[] = [];
  const overlay = datapath.transports.find(({ isOverlay }) => isOverlay);
  const overhead = Math.max(0, ...datapath.transports.map((transport) => transport.overhead(datapath.localNode)));
  const narrow = uplinks.find(({ mtu }) => podMtu + overhead > mtu);
  if (narrow) {
    const problem = `the pods' MTU is ${podMtu}, and ${narrow.link} carries ${narrow.mtu - overhead}${overlay ? ` ${overlay.describe(settings).way}` : ""}`;
    faults.push({
      problem,
      remedy: `raise the MTU of ${narrow.link}; or set mtu to ${narrow.mtu - overhead} or less (IPv6 needs 1280), and restart the pods`,
    });
  }
  const mtus = new Map(withNetlink(listLinks).map(({ name, mtu }) => [name, mtu]));
  // An adopted pod keeps its MTU, as does one from before encryption, and learns a smaller one from its own node.
  const own = attachments.filter(({ details }) => !details.formerLink && !encryption);
  const older = own.filter(({ key }) => (mtus.get(key) ?? 0) > podMtu).map(describeAttachment);
  if (older.length > 0) {
    faults.push({
      problem: `the MTU is now ${podMtu}, and these keep a larger one: ${someOf(older)}`,
      remedy: "restart those pods",
    });
  }
  return faults;
};

/** Finds routing rules that divert packets for pods, by asking the kernel which route it would take. */
export const checkRoutingRules: HostCheck = async ({ state }) => {
  const { datapath, attachments } = await state();
  const pods = [
    ...attachments.flatMap(({ addresses }) => addresses),
    ...datapath.peers.flatMap(({ routes }) =>
      routes.flatMap(({ table, destination }) => (table ? [] : destination.last)),
    ),
  ];
  const diverted = withNetlink((netlink) => {
    // Only an address that another table has a route for can be diverted. Asking about each would be an idle agent's
    // largest cost.
    const elsewhere = listOtherRoutes(netlink, ROUTE_PROTOCOL).filter(({ table }) => table !== MAIN_TABLE);
    const covered = AddressSet.of(elsewhere.map(({ destination }) => destination));
    return pods.flatMap((address) => {
      const route = covered.contains(address) ? matchRoute(netlink, address, readHostRoute) : undefined;
      return route && route.protocol !== ROUTE_PROTOCOL && route.table !== MAIN_TABLE ? { address, ...route } : [];
    });
  });
  return Array.from(
    Map.groupBy(diverted, ({ table }) => table),
    ([table, group]) => ({
      problem: `a routing rule sends packets for pods to table ${table}: ${someOf(group.map(({ address }) => address))}`,
      remedy:
        "a running agent puts its own rules in front; if it does not, move that rule after the one for table local",
    }),
  );
};

/** Finds other programs' routes into a pool, such as an earlier CNI plugin leaves behind. */
export const checkForeignRoutes: HostCheck = async ({ state }) => {
  const { localNode } = (await state()).datapath;
  // The address of flannel's device is the node's own until a takeover has ended.
  const inherited = localNode.takeover ? localNode.gateways.map(deviceAddress) : [];
  const pooled = AddressSet.of(localNode.pooled).subtract(AddressSet.of(inherited));
  const [routes, links] = withNetlink(
    (netlink) => [listOtherRoutes(netlink, ROUTE_PROTOCOL), listLinks(netlink)] as const,
  );
  const foreign = routes
    .filter(({ table, destination }) => table === MAIN_TABLE && pooled.contains(destination))
    // A blackhole for a whole range takes only what has no block.
    .filter(({ blackhole, destination }) => !blackhole || !localNode.pooled.some((range) => range.equals(destination)))
    .flatMap(({ destination, link }) => {
      const device = links.find(({ index }) => index === link)?.name;
      // The kernel routes the gateway's own address to each link that has it.
      return device?.startsWith(LINK_PREFIX) ? [] : `${destination}${device ? ` by ${device}` : ""}`;
    });
  if (foreign.length === 0) return [];
  const remedy =
    "if an earlier network left them, drain the node and reboot it, since its pods may still use them; if they must stay, add them to the pool's exclude";
  return [{ problem: `routes of another owner lead into a pool: ${someOf(foreign)}`, remedy }];
};
