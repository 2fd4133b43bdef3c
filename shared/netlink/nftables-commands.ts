// The messages of an nftables transaction. Each takes a table's name as `tableRef` does.
import {
  ATTRIBUTE_HEADER_BYTES,
  attribute,
  type Bytes,
  cString,
  join,
  NLA_F_NESTED,
  NLM_F_APPEND,
  NLM_F_CREATE,
  nested,
  optional,
} from "./message.ts";
import {
  bodyFor,
  type Element,
  type Hook,
  type ListedRule,
  NFTA_CHAIN,
  NFTA_HOOK,
  NFTA_RULE,
  NFTA_SET,
  NFTA_SET_DESC,
  NFTA_SET_ELEM,
  NFTA_SET_ELEM_LIST,
  qualified,
  type Rule,
  type SetDeclaration,
  tableRef,
} from "./nftables.ts";
import {
  be32,
  type Data,
  encodeData,
  encodeExpression,
  hexBytes,
  NFTA_DATA,
  NFTA_LIST_ELEM,
} from "./nftables-expressions.ts";

/** A `Request` whose body is packed, since a transaction can take megabytes. */
export interface Command {
  action: string;
  type: number;
  flags: number;
  body: Uint8Array;
}

export interface NewSet extends SetDeclaration {
  /** Stands for an anonymous set in the transaction that makes it, before the kernel has named it. */
  id: number;
  /** The length of each part of the key, in a set of concatenated ranges. */
  fieldLengths: number[] | undefined;
}

const NFT_MSG = {
  NEWTABLE: 0xa00,
  DELTABLE: 0xa02,
  NEWCHAIN: 0xa03,
  DELCHAIN: 0xa05,
  NEWRULE: 0xa06,
  DELRULE: 0xa08,
  NEWSET: 0xa09,
  DELSET: 0xa0b,
  NEWSETELEM: 0xa0c,
  DELSETELEM: 0xa0e,
};
const NFTA_SET_FIELD_LEN = 1;

/** The size at which a list of elements is cut. An attribute's length has 16 bits, and one more entry must fit. */
const FULL_LIST_BYTES = 0xffff - 2048;
const scratch = Buffer.allocUnsafeSlow(0xffff);

function command(action: string, type: number, flags: number, table: string, ...attributes: Bytes[]): Command {
  const body = Uint8Array.from(bodyFor(tableRef(table), ...attributes));
  return { action: `${action} table ${qualified(table)}`, type, flags, body };
}

/** Adds a table, and succeeds if it exists. */
export const addTable = (table: string): Command => command("add", NFT_MSG.NEWTABLE, NLM_F_CREATE, table);

export const deleteTable = (table: string): Command => command("delete", NFT_MSG.DELTABLE, 0, table);

export function addChain(table: string, name: string, hook: Hook | undefined): Command {
  const base = hook && [
    nested(
      NFTA_CHAIN.HOOK,
      attribute(NFTA_HOOK.HOOKNUM, be32(hook.number)),
      attribute(NFTA_HOOK.PRIORITY, be32(hook.priority)),
      optional(NFTA_HOOK.DEV, hook.device, cString),
    ),
    attribute(NFTA_CHAIN.TYPE, cString(hook.type)),
  ];
  const attributes = [attribute(NFTA_CHAIN.NAME, cString(name)), ...(base ?? [])];
  return command(`add chain ${name} to`, NFT_MSG.NEWCHAIN, NLM_F_CREATE, table, ...attributes);
}

export const flushChain = (table: string, name: string): Command =>
  command(`flush chain ${name} of`, NFT_MSG.DELRULE, 0, table, attribute(NFTA_RULE.CHAIN, cString(name)));

export function deleteTableRule(table: string, { chain, handle }: ListedRule): Command {
  const attributes = [attribute(NFTA_RULE.CHAIN, cString(chain)), attribute(NFTA_RULE.HANDLE, hexBytes(handle))];
  return command(`delete a rule from chain ${chain} of`, NFT_MSG.DELRULE, 0, table, ...attributes);
}

export const deleteChain = (table: string, name: string): Command =>
  command(`delete chain ${name} of`, NFT_MSG.DELCHAIN, 0, table, attribute(NFTA_CHAIN.NAME, cString(name)));

/** Appends a rule to its chain. `text` names the rule in an error. */
export function appendRule(table: string, { chain, expressions, userdata }: Rule, text: string): Command {
  return command(
    `add rule '${text}' to chain ${chain} of`,
    NFT_MSG.NEWRULE,
    NLM_F_CREATE | NLM_F_APPEND,
    table,
    attribute(NFTA_RULE.CHAIN, cString(chain)),
    nested(NFTA_RULE.EXPRESSIONS, ...expressions.map(encodeExpression)),
    optional(NFTA_RULE.USERDATA, userdata || undefined, hexBytes),
  );
}

export function addSet(table: string, set: NewSet): Command {
  const fields = set.fieldLengths?.map((length) => nested(NFTA_LIST_ELEM, attribute(NFTA_SET_FIELD_LEN, be32(length))));
  const description = join(
    optional(NFTA_SET_DESC.SIZE, set.size, be32),
    fields ? nested(NFTA_SET_DESC.CONCAT, ...fields) : [],
  );
  return command(
    `add set ${set.name} to`,
    NFT_MSG.NEWSET,
    NLM_F_CREATE,
    table,
    attribute(NFTA_SET.NAME, cString(set.name)),
    attribute(NFTA_SET.ID, be32(set.id)),
    attribute(NFTA_SET.FLAGS, be32(set.flags)),
    attribute(NFTA_SET.KEY_TYPE, be32(set.keyType)),
    attribute(NFTA_SET.KEY_LEN, be32(set.keyLength)),
    optional(NFTA_SET.DATA_TYPE, set.dataType, be32),
    optional(NFTA_SET.DATA_LEN, set.dataLength, be32),
    description.length > 0 ? nested(NFTA_SET.DESC, description) : [],
    attribute(NFTA_SET.USERDATA, hexBytes(set.userdata)),
  );
}

export const flushSet = (table: string, name: string): Command =>
  command(`flush set ${name} of`, NFT_MSG.DELSETELEM, 0, table, attribute(NFTA_SET_ELEM_LIST.SET, cString(name)));

export const deleteSet = (table: string, name: string): Command =>
  command(`delete set ${name} of`, NFT_MSG.DELSET, 0, table, attribute(NFTA_SET.NAME, cString(name)));

/** Adds or deletes set elements. An entry is one element, or an interval's two ends, which must share a message. */
export function* changeElements(
  verb: "add" | "delete",
  table: string,
  set: Pick<NewSet, "name" | "id">,
  entries: Iterable<Element[]>,
): Generator<Command> {
  const adds = verb === "add";
  const head = command(
    `${verb} elements ${adds ? "to" : "of"} set ${set.name} of`,
    adds ? NFT_MSG.NEWSETELEM : NFT_MSG.DELSETELEM,
    adds ? NLM_F_CREATE : 0,
    table,
    attribute(NFTA_SET_ELEM_LIST.SET, cString(set.name)),
    optional(NFTA_SET_ELEM_LIST.SET_ID, set.id || undefined, be32),
  );
  let at = ATTRIBUTE_HEADER_BYTES;
  function endList(): Command {
    writeHeader(NFTA_SET_ELEM_LIST.ELEMENTS | NLA_F_NESTED, 0, at);
    const body = Buffer.concat([head.body, scratch.subarray(0, at)]);
    at = ATTRIBUTE_HEADER_BYTES;
    return { ...head, body };
  }
  for (const entry of entries) {
    for (const element of entry) at = writeElement(element, adds, at);
    if (at > FULL_LIST_BYTES) yield endList();
  }
  if (at > ATTRIBUTE_HEADER_BYTES) yield endList();
}

// Elements come by the hundred thousand, so these write straight into `scratch`. Each gives the offset of its end.

function writeElement({ key, keyEnd, data, flags }: Element, withData: boolean, start: number): number {
  let at = start + ATTRIBUTE_HEADER_BYTES;
  if (flags) at = writeBytes(attribute(NFTA_SET_ELEM.FLAGS, be32(flags)), at);
  if (key) at = writeData(NFTA_SET_ELEM.KEY, key, at);
  if (keyEnd) at = writeData(NFTA_SET_ELEM.KEY_END, keyEnd, at);
  if (data && withData) at = writeData(NFTA_SET_ELEM.DATA, data, at);
  return writeHeader(NFTA_LIST_ELEM | NLA_F_NESTED, start, at);
}

function writeData(type: number, data: Data, start: number): number {
  if (typeof data !== "string") return writeBytes(nested(type, encodeData(data)), start);
  const inner = start + ATTRIBUTE_HEADER_BYTES;
  const value = inner + ATTRIBUTE_HEADER_BYTES;
  let end = writeHeader(NFTA_DATA.VALUE, inner, value + scratch.write(data, value, "hex"));
  while (end & 3) scratch[end++] = 0;
  return writeHeader(type | NLA_F_NESTED, start, end);
}

function writeBytes(bytes: Bytes, start: number): number {
  scratch.set(bytes, start);
  return start + bytes.length;
}

function writeHeader(type: number, start: number, end: number): number {
  scratch.writeUInt16LE(end - start, start);
  scratch.writeUInt16LE(type, start + 2);
  return end;
}
