// What the kernel tells of its nftables ruleset. Asking spawns nothing, and keeps little of a large ruleset.
import { unless } from "../system/libc.ts";
import { attribute, cString, join, parseAttributes, readBe32, readString, zeros } from "./message.ts";
import type { Netlink } from "./socket.ts";

const NFT_MSG_GETTABLE = 0xa01;
const NFT_MSG_GETCHAIN = 0xa04;
const NFT_MSG_GETGEN = 0xa10;
const NFGENMSG_BYTES = 4;
const NFTA_GEN_ID = 1;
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

/** Counts the transactions on any table in the namespace. */
export function rulesetGeneration(netfilter: Netlink): number | undefined {
  const request = { action: "read the nftables generation", type: NFT_MSG_GETGEN, flags: 0, body: zeros(4) };
  return netfilter.get(request, readGeneration);
}

/** Whether a table of the family inet exists, and has not been put to sleep. */
export function isTableActive(netfilter: Netlink, table: string): boolean {
  const body = join([NFPROTO.inet], zeros(NFGENMSG_BYTES - 1), attribute(NFTA_TABLE.NAME, cString(table)));
  const request = { action: `read table ${table}`, type: NFT_MSG_GETTABLE, flags: 0, body };
  return unless(["ENOENT"], () => netfilter.get(request, readIsAwake)) ?? false;
}

/** The chains that see each forwarded IP packet. */
export function listForwardChains(netfilter: Netlink): ForwardChain[] {
  const request = { action: "list chains", type: NFT_MSG_GETCHAIN, flags: 0, body: zeros(NFGENMSG_BYTES) };
  return netfilter.dump(request, readForwardChain);
}

export function readGeneration(body: Buffer): number | undefined {
  return readBe32(parseAttributes(body, NFGENMSG_BYTES).get(NFTA_GEN_ID));
}

export function readIsAwake(body: Buffer): boolean {
  return !((readBe32(parseAttributes(body, NFGENMSG_BYTES).get(NFTA_TABLE.FLAGS)) ?? 0) & NFT_TABLE_F_DORMANT);
}

export function readForwardChain(body: Buffer): ForwardChain | undefined {
  const attributes = parseAttributes(body, NFGENMSG_BYTES);
  const hook = readBe32(parseAttributes(attributes.get(NFTA_CHAIN.HOOK)).get(NFTA_HOOK_HOOKNUM));
  const family = hook === NF_INET_FORWARD && Object.entries(NFPROTO).find(([, code]) => code === body[0])?.[0];
  if (!family) return undefined;
  return {
    family,
    table: readString(attributes.get(NFTA_CHAIN.TABLE)) ?? "",
    name: readString(attributes.get(NFTA_CHAIN.NAME)) ?? "",
    dropsByPolicy: readBe32(attributes.get(NFTA_CHAIN.POLICY)) === NF_DROP,
  };
}
