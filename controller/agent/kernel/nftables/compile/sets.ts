// Sets and maps: their declarations, and their elements.
import { type Element, NFT_DATA_VERDICT, NFT_SET, NFT_SET_ELEM_INTERVAL_END } from "@podwire/shared/netlink/nftables";
import type { NewSet } from "@podwire/shared/netlink/nftables-commands";
import type { Data, Hex } from "@podwire/shared/netlink/nftables-expressions";
import { messageOf } from "@podwire/shared/system/text";
import {
  allOnes,
  type Datatype,
  hexOf,
  inRegister,
  isInterval,
  lookUp,
  numberOf,
  paddedBytes,
  parseInterval,
  parseValue,
  parseVerdict,
  TYPES,
} from "./datatypes.ts";
import { SELECTORS } from "./selectors.ts";
import { setUserdata } from "./userdata.ts";

export interface CompiledSet extends NewSet {
  key: Datatype[];
  /** Undefined where it is no map. */
  value: Datatype[] | "verdict" | undefined;
  elements: string[];
}

/** The kernel replaces %d with a number. */
export const ANONYMOUS = "__set%d";
const TYPE_BITS = 6;

export const hasIntervals = ({ flags }: CompiledSet): boolean => (flags & NFT_SET.INTERVAL) !== 0;

/** Whether each interval is two elements: its first key, and the key after its last. */
export const hasEndElements = (set: CompiledSet): boolean => hasIntervals(set) && set.key.length === 1;

/** Whether packets add its elements, so that they are not podwire's to compare. */
export const isDynamic = ({ flags }: CompiledSet): boolean => (flags & NFT_SET.EVAL) !== 0;

/**
 * From "type KEY [: VALUE] [; flags interval]" or "type KEY; size N; flags dynamic,timeout", or the same with "typeof"
 * and selectors.
 */
export function compileSet(name: string, declaration: string, elements: string[]): CompiledSet {
  const [, keyword, key, value, interval, size] =
    /^(type|typeof) ([^:;]+?)(?: : ([^:;]+))?(?:(; flags interval)|; size (\d+); flags dynamic,timeout)?$/.exec(
      declaration,
    ) ?? [];
  if (!key) throw new Error("expected 'type KEY [: VALUE] [; flags interval]'");
  const typesOf = (text: string): Datatype[] =>
    text.split(" . ").map((word) => {
      const type = keyword === "type" ? lookUp<Datatype>(TYPES, word) : lookUp(SELECTORS, word)?.type;
      if (!type) throw new Error(`unknown type '${word}'`);
      return type;
    });
  const flags = (interval ? NFT_SET.INTERVAL : 0) | (size ? NFT_SET.EVAL | NFT_SET.TIMEOUT : 0);
  const data = value === "verdict" ? value : value ? typesOf(value) : undefined;
  return { ...declare(name, typesOf(key), data, flags, elements), size: size ? Number(size) : undefined };
}

/** The set that `{ a, b }` in a rule stands for. */
export function anonymousSet(id: number, type: Datatype, elements: string[]): CompiledSet {
  const intervals = elements.some((text) => isInterval(type, text));
  const flags = NFT_SET.ANONYMOUS | NFT_SET.CONSTANT | (intervals ? NFT_SET.INTERVAL : 0);
  const firstOf = (text: string): Hex => parseInterval(type, text)[0];
  const sorted = elements.toSorted((a, b) => (firstOf(a) < firstOf(b) ? -1 : 1));
  const set = declare(ANONYMOUS, [type], undefined, flags, sorted);
  // Given a size, the kernel picks a faster kind of set.
  return { ...set, id, size: [...entriesOf(set)].flat().length };
}

function declare(
  name: string,
  key: Datatype[],
  value: CompiledSet["value"],
  flags: number,
  elements: string[],
): CompiledSet {
  const isConcatenatedRange = flags & NFT_SET.INTERVAL && key.length > 1;
  const data = value === "verdict" ? undefined : value;
  return {
    name,
    id: 0,
    flags: flags | (value ? NFT_SET.MAP : 0) | (isConcatenatedRange ? NFT_SET.CONCAT : 0),
    keyType: idOf(key),
    keyLength: lengthOf(key),
    dataType: value === "verdict" ? NFT_DATA_VERDICT : value && idOf(value),
    dataLength: data && lengthOf(data),
    size: undefined,
    fieldLengths: isConcatenatedRange ? key.map(({ bytes }) => bytes) : undefined,
    userdata: setUserdata(key, data),
    key,
    value,
    elements,
  };
}

const idOf = (types: Datatype[]): number => types.reduce((id, type) => (id << TYPE_BITS) | type.id, 0);

const lengthOf = (types: Datatype[]): number =>
  types.reduce((sum, type) => sum + (types.length > 1 ? paddedBytes(type) : type.bytes), 0);

/** What the kernel holds for each text, worked out as it is asked for. */
export function* entriesOf(set: CompiledSet, texts = set.elements): Generator<Element[]> {
  for (const text of texts) yield compileElement(set, text);
}

export function compileElement(set: CompiledSet, text: string): Element[] {
  try {
    const colon = text.indexOf(" : ");
    const key = colon < 0 ? text : text.slice(0, colon);
    const value = colon < 0 ? undefined : text.slice(colon + " : ".length);
    if ((value === undefined) !== (set.value === undefined)) {
      throw new Error(`expected ${set.value ? "'key : value'" : "a key alone"}`);
    }
    let data: Data | undefined;
    if (set.value && value !== undefined)
      data = set.value === "verdict" ? parseVerdict(value) : pack(set.value, value, exact);
    if (!hasIntervals(set)) return [{ key: pack(set.key, key, exact), keyEnd: undefined, data, flags: 0 }];

    // Intervals are compared byte by byte, so their keys are big-endian whatever the type.
    const first = pack(set.key, key, (type, part) => parseInterval(type, part)[0]);
    const last = pack(set.key, key, (type, part) => parseInterval(type, part)[1]);
    if (!hasEndElements(set)) return [{ key: first, keyEnd: last, data, flags: 0 }];
    const start = { key: first, keyEnd: undefined, data, flags: 0 };
    if (numberOf(last) === allOnes(set.keyLength)) return [start];
    const after = hexOf(numberOf(last) + 1n, set.keyLength);
    return [start, { key: after, keyEnd: undefined, data: undefined, flags: NFT_SET_ELEM_INTERVAL_END }];
  } catch (cause) {
    throw new Error(`element '${text}' of set ${set.name}: ${messageOf(cause)}`, { cause });
  }
}

const exact = (type: Datatype, text: string): Hex => inRegister(type, parseValue(type, text));

function pack(types: Datatype[], text: string, encode: (type: Datatype, text: string) => Hex): Hex {
  if (types.length === 1 && types[0]) return encode(types[0], text);
  const parts = text.split(" . ");
  if (parts.length !== types.length) throw new Error(`expected ${types.map(({ name }) => name).join(" . ")}`);
  return types.map((type, i) => encode(type, parts[i] ?? "").padEnd(2 * paddedBytes(type), "0")).join("");
}
