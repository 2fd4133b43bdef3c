// Reads the kernel's nftables ruleset. nftables-commands.ts changes it.
import { unless } from "../system/libc.ts";
import {
  attribute,
  type Bytes,
  cString,
  join,
  nested,
  optional,
  parseAttributes,
  parseList,
  type Request,
  readBe32,
  readString,
  zeros,
} from "./message.ts";
import {
  type Data,
  type Expression,
  encodeData,
  type Hex,
  NFTA_LIST_ELEM,
  readData,
  readExpressions,
} from "./nftables-expressions.ts";
import type { Netlink } from "./socket.ts";

const NFT_MSG = { GETTABLE: 0xa01, GETCHAIN: 0xa04, GETRULE: 0xa07, GETSET: 0xa0a, GETSETELEM: 0xa0d, GETGEN: 0xa10 };
const NFGENMSG_BYTES = 4;
const NFTA_GEN_ID = 1;
const NFT_TABLE_F_DORMANT = 1;
const NF_DROP = 0;
const ENOENT = 2;

export const NFPROTO = { inet: 1, ip: 2, netdev: 5, ip6: 10 };
export const HOOKS = { prerouting: 0, input: 1, forward: 2, output: 3, postrouting: 4 };
export const NFT_SET = {
  ANONYMOUS: 0x1,
  CONSTANT: 0x2,
  INTERVAL: 0x4,
  MAP: 0x8,
  TIMEOUT: 0x10,
  EVAL: 0x20,
  CONCAT: 0x80,
};
export const NFT_SET_ELEM_INTERVAL_END = 1;
export const NFT_DATA_VERDICT = 0xffffff00;

const NFTA_TABLE = { NAME: 1, FLAGS: 2 };
export const NFTA_CHAIN = { TABLE: 1, NAME: 3, HOOK: 4, POLICY: 5, TYPE: 7 };
export const NFTA_HOOK = { HOOKNUM: 1, PRIORITY: 2, DEV: 3, DEVS: 4 };
export const NFTA_RULE = { TABLE: 1, CHAIN: 2, HANDLE: 3, EXPRESSIONS: 4, USERDATA: 7 };
export const NFTA_SET = {
  TABLE: 1,
  NAME: 2,
  FLAGS: 3,
  KEY_TYPE: 4,
  KEY_LEN: 5,
  DATA_TYPE: 6,
  DATA_LEN: 7,
  DESC: 9,
  ID: 10,
  USERDATA: 13,
};
export const NFTA_SET_DESC = { SIZE: 1, CONCAT: 2 };
export const NFTA_SET_ELEM_LIST = { TABLE: 1, SET: 2, ELEMENTS: 3, SET_ID: 4 };
export const NFTA_SET_ELEM = { KEY: 1, DATA: 2, FLAGS: 3, KEY_END: 10 };

export interface TableRef {
  /** One of `NFPROTO`, or another family's number. */
  family: number;
  table: string;
}

export interface Hook {
  type: string;
  /** One of `HOOKS`. */
  number: number;
  priority: number;
  /** The link of a chain of the family netdev. */
  device?: string;
}

export interface Chain extends TableRef {
  name: string;
  hook: Hook | undefined;
  dropsByPolicy: boolean;
}

export interface Rule {
  chain: string;
  expressions: Expression[];
  /** Holds the comment. */
  userdata: Hex;
}

export interface ListedRule extends Rule {
  handle: Hex;
}

export interface SetDeclaration {
  name: string;
  flags: number;
  keyType: number;
  keyLength: number;
  dataType: number | undefined;
  /** The length of a map's values. Undefined for verdicts, whose size is internal to the kernel. */
  dataLength: number | undefined;
  /** The most elements that it takes. */
  size: number | undefined;
  /** Notes for nft, which the kernel only stores. */
  userdata: Hex;
}

export interface Element {
  /** The key. Empty in a catch-all element. */
  key: Hex;
  /** The last key of a range, in a set of concatenated ranges. */
  keyEnd: Hex | undefined;
  data: Data | undefined;
  flags: number;
}

/** A table's name with its family, as nft writes them: "ip nat". A name alone is of the family inet. */
export const qualified = (name: string): string => (name.includes(" ") ? name : `inet ${name}`);

export function tableRef(name: string): TableRef {
  const [word, table = ""] = qualified(name).split(" ");
  const [, family] = Object.entries(NFPROTO).find(([each]) => each === word) ?? [];
  if (family === undefined) throw new Error(`nftables has no family ${word}`);
  return { family, table };
}

/** A message's body. Every message names its table in attribute 1. */
export function bodyFor({ family, table }: TableRef, ...attributes: Bytes[]): Bytes {
  return join([family], zeros(NFGENMSG_BYTES - 1), attribute(NFTA_TABLE.NAME, cString(table)), ...attributes);
}

/** Counts the transactions on any table in the namespace. */
export function rulesetGeneration(netfilter: Netlink): number | undefined {
  const request = { action: "read the nftables generation", type: NFT_MSG.GETGEN, flags: 0, body: zeros(4) };
  return netfilter.get(request, readGeneration);
}

export function tableState(netfilter: Netlink, ref: TableRef): "active" | "dormant" | "missing" {
  const request = { action: `read table ${ref.table}`, type: NFT_MSG.GETTABLE, flags: 0, body: bodyFor(ref) };
  const table = unless(["ENOENT"], () => netfilter.get(request, readTable));
  if (!table) return "missing";
  return table.isDormant ? "dormant" : "active";
}

/** Whether a table exists and is not dormant. */
export const isTableActive = (netfilter: Netlink, table: string): boolean =>
  tableState(netfilter, tableRef(table)) === "active";

export function listTables(netfilter: Netlink, family: number): string[] {
  const request = { action: "list nftables tables", type: NFT_MSG.GETTABLE, flags: 0, body: [family, 0, 0, 0] };
  return netfilter.dump(request, (body) => readTable(body).name);
}

/** The chains that `fits` picks. The kernel cannot list one table's chains, and kube-proxy may have 100,000. */
export function listChains(netfilter: Netlink, family: number, fits: (chain: Chain) => boolean): Chain[] {
  const request = { action: "list nftables chains", type: NFT_MSG.GETCHAIN, flags: 0, body: [family, 0, 0, 0] };
  return netfilter.dump(request, (body) => [readChain(body)].find(fits));
}

export function hasChain(netfilter: Netlink, ref: TableRef, name: string): boolean {
  const body = bodyFor(ref, attribute(NFTA_CHAIN.NAME, cString(name)));
  return netfilter.has({ action: `read chain ${name}`, type: NFT_MSG.GETCHAIN, flags: 0, body }, ENOENT);
}

/** The rules of a table, or of one of its chains, in order. `pick` drops one by giving undefined. */
export function listTableRules<T>(
  netfilter: Netlink,
  ref: TableRef & { chain?: string },
  pick: (rule: ListedRule) => T | undefined,
): T[] {
  const body = bodyFor(ref, optional(NFTA_RULE.CHAIN, ref.chain, cString));
  const request = { action: `list the rules of table ${ref.table}`, type: NFT_MSG.GETRULE, flags: 0, body };
  return netfilter.dump(request, (reply) => pick(readTableRule(reply)));
}

export function listSets(netfilter: Netlink, ref: TableRef): SetDeclaration[] {
  const request = { action: `list the sets of table ${ref.table}`, type: NFT_MSG.GETSET, flags: 0, body: bodyFor(ref) };
  return unless(["ENOENT"], () => netfilter.dump(request, readSet)) ?? [];
}

export function getElements(ref: TableRef, set: string): Request {
  const body = bodyFor(ref, attribute(NFTA_SET_ELEM_LIST.SET, cString(set)));
  return { action: `list set ${set} of table ${ref.table}`, type: NFT_MSG.GETSETELEM, flags: 0, body };
}

/** The element that a look-up of this key would find, also where that is an interval. */
export function findElement(netfilter: Netlink, ref: TableRef, set: string, key: Hex): Element | undefined {
  const request = getElements(ref, set);
  const wanted = nested(NFTA_LIST_ELEM, nested(NFTA_SET_ELEM.KEY, encodeData(key)));
  const body = join(request.body, nested(NFTA_SET_ELEM_LIST.ELEMENTS, wanted));
  return unless(["ENOENT"], () => netfilter.get({ ...request, body }, readElements))?.[0];
}

export function readGeneration(body: Buffer): number | undefined {
  return readBe32(parseAttributes(body, NFGENMSG_BYTES).get(NFTA_GEN_ID));
}

export function readTable(body: Buffer): { name: string; isDormant: boolean } {
  const attributes = parseAttributes(body, NFGENMSG_BYTES);
  const flags = readBe32(attributes.get(NFTA_TABLE.FLAGS)) ?? 0;
  return { name: readString(attributes.get(NFTA_TABLE.NAME)) ?? "", isDormant: (flags & NFT_TABLE_F_DORMANT) !== 0 };
}

export function readChain(body: Buffer): Chain {
  const attributes = parseAttributes(body, NFGENMSG_BYTES);
  const hook = parseAttributes(attributes.get(NFTA_CHAIN.HOOK));
  const number = readBe32(hook.get(NFTA_HOOK.HOOKNUM));
  const priority = (readBe32(hook.get(NFTA_HOOK.PRIORITY)) ?? 0) | 0;
  const type = readString(attributes.get(NFTA_CHAIN.TYPE)) ?? "";
  const device = readString(hook.get(NFTA_HOOK.DEV) ?? parseList(hook.get(NFTA_HOOK.DEVS))[0]);
  return {
    family: body[0] ?? 0,
    table: readString(attributes.get(NFTA_CHAIN.TABLE)) ?? "",
    name: readString(attributes.get(NFTA_CHAIN.NAME)) ?? "",
    hook: number === undefined ? undefined : { type, number, priority, ...(device && { device }) },
    dropsByPolicy: readBe32(attributes.get(NFTA_CHAIN.POLICY)) === NF_DROP,
  };
}

export function readTableRule(body: Buffer): ListedRule {
  const attributes = parseAttributes(body, NFGENMSG_BYTES);
  return {
    chain: readString(attributes.get(NFTA_RULE.CHAIN)) ?? "",
    handle: attributes.get(NFTA_RULE.HANDLE)?.toString("hex") ?? "",
    expressions: readExpressions(attributes.get(NFTA_RULE.EXPRESSIONS)),
    userdata: attributes.get(NFTA_RULE.USERDATA)?.toString("hex") ?? "",
  };
}

export function readSet(body: Buffer): SetDeclaration {
  const attributes = parseAttributes(body, NFGENMSG_BYTES);
  const dataType = readBe32(attributes.get(NFTA_SET.DATA_TYPE));
  return {
    name: readString(attributes.get(NFTA_SET.NAME)) ?? "",
    flags: readBe32(attributes.get(NFTA_SET.FLAGS)) ?? 0,
    keyType: readBe32(attributes.get(NFTA_SET.KEY_TYPE)) ?? 0,
    keyLength: readBe32(attributes.get(NFTA_SET.KEY_LEN)) ?? 0,
    dataType,
    dataLength: dataType === NFT_DATA_VERDICT ? undefined : readBe32(attributes.get(NFTA_SET.DATA_LEN)),
    size: readBe32(parseAttributes(attributes.get(NFTA_SET.DESC)).get(NFTA_SET_DESC.SIZE)),
    userdata: attributes.get(NFTA_SET.USERDATA)?.toString("hex") ?? "",
  };
}

export function readElements(body: Buffer): Element[] {
  const readKey = (value: Buffer | undefined): Hex | undefined => {
    const data = readData(value);
    return typeof data === "string" ? data : undefined;
  };
  return parseList(parseAttributes(body, NFGENMSG_BYTES).get(NFTA_SET_ELEM_LIST.ELEMENTS)).map((item) => {
    const attributes = parseAttributes(item);
    return {
      key: readKey(attributes.get(NFTA_SET_ELEM.KEY)) ?? "",
      keyEnd: readKey(attributes.get(NFTA_SET_ELEM.KEY_END)),
      data: readData(attributes.get(NFTA_SET_ELEM.DATA)),
      flags: readBe32(attributes.get(NFTA_SET_ELEM.FLAGS)) ?? 0,
    };
  });
}
