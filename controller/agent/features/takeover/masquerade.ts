// The kernel ties a masqueraded connection to its output link, and a takeover changes the links. So for its duration
// new connections get plain SNAT to the address that masquerade would pick, and the old ones are pinned.

import { layOut } from "@podwire/shared/contracts/block-layout";
import { NFTABLES_TABLE } from "@podwire/shared/contracts/marks";
import { type Address, AddressSet } from "@podwire/shared/ip";
import { pinConnections } from "@podwire/shared/netlink/conntrack-pin";
import type { Table } from "../../kernel/nftables/compile/source.ts";
import type { TableReconciler } from "../../kernel/nftables/index.ts";
import { addressSets, distinctTexts, IP, rangeSets } from "../../kernel/nftables/parts.ts";
import { flannelDevice } from "../../transport/flannel.ts";
import { uplinkFor } from "../../transport/position.ts";
import type { StepContext } from "./step.ts";

export const SNAT_TABLE = `${NFTABLES_TABLE}-takeover`;

/** The marks with which kube-proxy and portmap ask for masquerade. */
const MARKS = 0x4000 | 0x2000;
/** The mark must go, as kube-proxy would see to: the tunnel's packet inherits it, and would be masqueraded too. */
const UNMARK = `meta mark set meta mark & ${~MARKS >>> 0}`;

/** A packet that comes while its entry is being swapped is sent again, where it would have been answered with a reset. */
const GUARD = ["ct state invalid meta l4proto tcp drop", "ct state new meta l4proto tcp @th,104,8 & 0x2 == 0 drop"];

function peerAddresses({ blockIndex, settings }: StepContext): Address[] {
  return [...blockIndex.byNode].flatMap(([name, [block]]) =>
    name === settings.nodeName ? [] : (block?.peer?.addresses.map(({ address }) => address) ?? []),
  );
}

export function snatTable(context: StepContext, isGuarded = false): Table {
  const { localNode, record } = context;
  const rules = record.subnets.flatMap((subnet) => {
    const { family: v } = subnet;
    const [ip, uplink] = [IP[v], uplinkFor(localNode, v)];
    const to = (address: Address): string => `${UNMARK} snat ${ip} to ${address}`;
    const marked = `meta mark & ${MARKS} != 0`;
    const tunnelled = `oifname "${flannelDevice(record.flannel, v)}"`;
    const byUplink = uplink && [
      `${marked} ${ip} daddr @nodes${v} ${to(uplink.address)}`,
      `${ip} saddr ${subnet} ${ip} daddr @nodes${v} ${to(uplink.address)}`,
      `${marked} ${ip} daddr @pooled${v} ${to(uplink.address)}`,
    ];
    return [
      `${marked} ${ip} daddr ${subnet} ${to(layOut(subnet).gateway)}`,
      `${marked} ${tunnelled} meta nfproto ipv${v} ${to(subnet.first)}`,
      `${tunnelled} ${ip} saddr != @pooled${v} ${to(subnet.first)}`,
      ...(byUplink ?? []),
    ];
  });
  const nodes = peerAddresses(context);
  const guards = ["prerouting", "output"].map((hook) => [
    hook,
    { hook: `type filter hook ${hook} priority mangle`, rules: GUARD },
  ]);
  return {
    name: SNAT_TABLE,
    sets: { ...addressSets("nodes", (v) => distinctTexts(nodes, v)), ...rangeSets("pooled", localNode.pooled) },
    chains: {
      postrouting: { hook: "type nat hook postrouting priority srcnat - 1", rules },
      ...Object.fromEntries(isGuarded ? guards : []),
    },
  };
}

/** Pins every masqueraded connection whose link may change: those to a pod, and those to another node. */
export async function pinMasqueraded(context: StepContext, table: TableReconciler): Promise<void> {
  const { localNode, record, done } = context;
  const inCluster = AddressSet.of([...localNode.pooled, ...peerAddresses(context)]);
  await table.converge(snatTable(context, true));
  try {
    const counts = record.subnets.map(({ family }) =>
      pinConnections({ family, hints: [new Uint8Array()] }, ({ reply }) => inCluster.contains(reply.source)),
    );
    done(`pinned ${counts.reduce((sum, count) => sum + count, 0)} masqueraded connections`);
  } finally {
    await table.converge(snatTable(context));
  }
}
