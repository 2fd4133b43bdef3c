// What the kernel tells of the ruleset over netlink. Asking spawns nothing, and keeps little of a large ruleset.
import { attribute, cString, join, parseAttributes, readString, zeros } from "@podwire/shared/netlink/message";
import { rulesetGeneration } from "@podwire/shared/netlink/netfilter";
import { NETLINK_NETFILTER, Netlink } from "@podwire/shared/netlink/socket";
import { unless } from "@podwire/shared/system/libc";

const NFT_MSG_GETTABLE = 0xa01;
const NFT_MSG_GETCHAIN = 0xa04;
const NFGENMSG_BYTES = 4;
const NFTA_TABLE = { NAME: 1, FLAGS: 2 };
const NFTA_CHAIN = { TABLE: 1, NAME: 3, HOOK: 4, POLICY: 5 };
const NFTA_HOOK_HOOKNUM = 1;
const NFT_TABLE_F_DORMANT = 1;
const NF_INET_FORWARD = 2;
const NF_DROP = 0;
const NFPROTO = { inet: 1, ip: 2, ip6: 10 };

export interface ForwardChain {
  family: string;
  table: string;
  name: string;
  dropsByPolicy: boolean;
}

let opened: Netlink | undefined;
const netfilter = (): Netlink => (opened ??= new Netlink(NETLINK_NETFILTER));

/** Counts the transactions on any nftables table in the namespace. */
export function generation(): number {
  return Number.parseInt(rulesetGeneration(netfilter()) ?? "", 16);
}

/** Whether a table of the family inet exists, and has not been put to sleep. */
export function isActive(table: string): boolean {
  const body = join([NFPROTO.inet], zeros(NFGENMSG_BYTES - 1), attribute(NFTA_TABLE.NAME, cString(table)));
  const request = { action: `read table ${table}`, type: NFT_MSG_GETTABLE, flags: 0, body };
  const isAwake = (reply: Buffer): boolean =>
    !((parseAttributes(reply, NFGENMSG_BYTES).get(NFTA_TABLE.FLAGS)?.readUInt32BE() ?? 0) & NFT_TABLE_F_DORMANT);
  return unless(["ENOENT"], () => netfilter().get(request, isAwake)) ?? false;
}

/** The chains that see each forwarded IP packet. */
export function forwardChains(): ForwardChain[] {
  const request = { action: "list chains", type: NFT_MSG_GETCHAIN, flags: 0, body: zeros(NFGENMSG_BYTES) };
  return netfilter().dump(request, (reply) => {
    const attributes = parseAttributes(reply, NFGENMSG_BYTES);
    const hook = parseAttributes(attributes.get(NFTA_CHAIN.HOOK)).get(NFTA_HOOK_HOOKNUM)?.readUInt32BE();
    const family = hook === NF_INET_FORWARD && Object.entries(NFPROTO).find(([, code]) => code === reply[0])?.[0];
    if (!family) return undefined;
    return {
      family,
      table: readString(attributes.get(NFTA_CHAIN.TABLE)) ?? "",
      name: readString(attributes.get(NFTA_CHAIN.NAME)) ?? "",
      dropsByPolicy: attributes.get(NFTA_CHAIN.POLICY)?.readUInt32BE() === NF_DROP,
    };
  });
}
