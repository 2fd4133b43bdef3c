// Notes that the kernel stores for nft: a byte of type, a byte of length and a value each (libnftnl's udata.h).
//
// Every nft on the node parses those of every set, whoever made it, and crashes on a `typeof` note from a later
// version. So podwire writes only byte orders, without which nft would list some values reversed.
import type { Hex } from "@podwire/shared/netlink/nftables-expressions";
import { type Datatype, hexOf } from "./datatypes.ts";

const RULE_COMMENT = 0;
const SET = { KEY_BYTEORDER: 0, DATA_BYTEORDER: 1, KEY_TYPEOF: 3, DATA_TYPEOF: 4 };
const BYTEORDER = { concatenation: "00000000", host: "01000000", string: "01000000", network: "02000000" };
const MAX_COMMENT_BYTES = 128;
/** The `typeof` note that nft 1.0.6 gives any concatenation. It is empty, and harms no later version. */
const EMPTY_CONCATENATION = "00040d0000000100";

const note = (type: number, value: Hex): Hex => hexOf(type, 1) + hexOf(value.length / 2, 1) + value;

export function commentUserdata(comment: string): Hex {
  const text = Buffer.from(`${comment}\0`);
  if (text.length > MAX_COMMENT_BYTES) throw new Error(`a comment takes less than ${MAX_COMMENT_BYTES} bytes`);
  return note(RULE_COMMENT, text.toString("hex"));
}

export function setUserdata(key: Datatype[], data: Datatype[] | undefined): Hex {
  const orderOf = ([type, next]: Datatype[]): Hex => BYTEORDER[type && !next ? type.order : "concatenation"];
  return note(SET.KEY_BYTEORDER, orderOf(key)) + (data ? note(SET.DATA_BYTEORDER, orderOf(data)) : "");
}

/** Whether a set has a note that another version of nft may crash on. */
export function hasTypeofNote(userdata: Hex): boolean {
  const bytes = Buffer.from(userdata, "hex");
  for (let at = 0; at + 2 <= bytes.length; ) {
    const [type, end] = [bytes[at], at + 2 + bytes.readUInt8(at + 1)];
    const isTypeof = type === SET.KEY_TYPEOF || type === SET.DATA_TYPEOF;
    if (isTypeof && bytes.toString("hex", at + 2, end) !== EMPTY_CONCATENATION) return true;
    at = end;
  }
  return false;
}
