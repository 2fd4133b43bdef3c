// One rule, from nft's words to the kernel's expressions. `nft --debug=netlink` shows what nft makes of the same words.
//
//   rule       = { match | SELECTOR "set" source | key "vmap" @MAP | statement }
//   match      = key [ "==" | "!=" ] ( VALUE | PREFIX | RANGE | "{" VALUE, ... "}" | @SET ) | key [ "!" ] FLAG, ...
//   key        = SELECTOR { "." SELECTOR } | SELECTOR { ( "&" | "^" | "|" ) VALUE }
//   source     = VALUE | key [ "map" @MAP ]
import { NFPROTO } from "@podwire/shared/netlink/nftables";
import { type Expression, type Hex, statementOf, VERDICTS } from "@podwire/shared/netlink/nftables-expressions";
import {
  allOnes,
  type Datatype,
  hexOf,
  inRegister,
  integer,
  isInterval,
  isLittleEndian,
  lookUp,
  numberOf,
  paddedBytes,
  parseInterval,
  parseValue,
  parseVerdict,
  TYPES,
} from "./datatypes.ts";
import { rawSelector, SELECTORS, type Selector } from "./selectors.ts";
import { anonymousSet, type CompiledSet, hasIntervals } from "./sets.ts";
import { commentUserdata } from "./userdata.ts";

export interface CompiledRule {
  text: string;
  expressions: Expression[];
  userdata: Hex;
  anonymousSets: CompiledSet[];
}

/** What a rule needs of its table. */
export interface Scope {
  sets: Map<string, CompiledSet>;
  nextSetId(): number;
}

/** A value to load: one selector, perhaps as `(value & mask) ^ xor`, or a concatenation. */
interface Key {
  selectors: [Selector, ...Selector[]];
  bitwise?: { mask: bigint; xor: bigint };
}

const VERDICT_REGISTER = 0;
const REGISTER = 1;
const NFT_REG32_00 = 8;
const NFT_CMP = { EQ: 0, NEQ: 1, LTE: 3, GTE: 5 };
const NFT_RANGE_NEQ = 1;
const NFT_BYTEORDER_HTON = 1;
const NFT_LOOKUP_F_INV = 1;
const NFT_NAT = { SNAT: 0, DNAT: 1 };
const NF_NAT_RANGE = { PROTO_SPECIFIED: 0x2, PROTO_RANDOM_FULLY: 0x10 };
const NFT_DYNSET_OP_UPDATE = 1;
const LOG_GROUP = integer("group", 0, 2, "network");
/** An address, in brackets if it is IPv6, and then ports. */
const WITH_PORTS = /^(?:(\d+\.[\d.]+)|\[(.+)\]):(.+)$/;
const MAX_SELECTOR_WORDS = Math.max(...Object.keys(SELECTORS).map((name) => name.split(" ").length));
const WORD = /"[^"]*"|@th,\d+,\d+|[{},]|[^\s{},]+/g;

/** The register at an offset in bytes, under the number by which the kernel lists it. */
const registerAt = (offset: number): number => (offset % 16 === 0 ? REGISTER + offset / 16 : NFT_REG32_00 + offset / 4);

const namesOf = (types: Datatype[]): string => types.map(({ name }) => name).join(" . ");
const typesOf = ({ selectors }: Key): Datatype[] => selectors.map(({ type }) => type);

export const compileRule = (text: string, scope: Scope): CompiledRule => new RuleCompiler(text, scope).compile();

class RuleCompiler {
  readonly #rule: CompiledRule;
  readonly #scope: Scope;
  /** Those not yet read. */
  readonly #words: string[];
  /** The selectors whose values earlier matches have settled. */
  readonly #known = new Map<Selector, Hex>();

  /** By their first word. */
  readonly #statements: Record<string, (word: string) => void> = {
    ...Object.fromEntries(Object.keys(VERDICTS).map((name) => [name, (word: string) => this.#verdict(word)])),
    counter: () => this.#emit({ kind: "counter" }),
    notrack: () => this.#emit({ kind: "notrack" }),
    fwd: () => this.#forward(),
    log: () => this.#log(),
    limit: () => this.#emit(this.#limit()),
    update: () => this.#update(),
    masquerade: () => this.#masquerade(),
    snat: () => this.#nat(NFT_NAT.SNAT),
    dnat: () => this.#nat(NFT_NAT.DNAT),
    comment: () => this.#comment(),
  };

  constructor(text: string, scope: Scope) {
    this.#rule = { text, expressions: [], userdata: "", anonymousSets: [] };
    this.#scope = scope;
    this.#words = text.match(WORD) ?? [];
  }

  compile(): CompiledRule {
    do {
      const key = this.#key();
      if (!key) {
        const word = this.#next();
        const statement = lookUp(this.#statements, word);
        if (!statement) throw new Error(`unknown word '${word}'`);
        statement(word);
      } else if (this.#accept("set")) this.#assign(key);
      else if (this.#accept("vmap")) this.#verdictMap(key);
      else this.#match(key);
    } while (this.#words.length > 0);
    return this.#rule;
  }

  #next(): string {
    const word = this.#words.shift();
    if (word === undefined) throw new Error("it ends too soon");
    return word;
  }

  #accept(word: string): boolean {
    return this.#words[0] === word && Boolean(this.#words.shift());
  }

  #expect(word: string): void {
    if (!this.#accept(word)) throw new Error(`expected '${word}'`);
  }

  /** Words with commas between them. */
  #list(): string[] {
    const items = [this.#next()];
    while (this.#accept(",")) items.push(this.#next());
    return items;
  }

  #emit(...expressions: Expression[]): void {
    this.#rule.expressions.push(...expressions);
  }

  #selector(): Selector | undefined {
    for (let count = MAX_SELECTOR_WORDS; count > 0; count--) {
      const name = this.#words.slice(0, count).join(" ");
      // nft takes "meta oif" for "oif".
      const selector = lookUp(SELECTORS, name.replace(/^meta (?=[io]if)/, "")) ?? rawSelector(name);
      if (!selector) continue;
      this.#words.splice(0, count);
      return selector;
    }
    return undefined;
  }

  #key(): Key | undefined {
    const first = this.#selector();
    if (!first) return undefined;
    const key: Key = { selectors: [first] };
    while (this.#accept(".")) {
      const selector = this.#selector();
      if (!selector) throw new Error(`unknown word '${this.#next()}'`);
      key.selectors.push(selector);
    }
    if (key.selectors.length > 1) return key;

    // Only in this order does reading from the left agree with nft's precedence.
    let [mask, xor] = [allOnes(first.type.bytes), 0n];
    for (const operator of ["&", "^", "|"]) {
      while (this.#accept(operator)) {
        const operand = numberOf(parseValue(first.type, this.#next()));
        if (operator === "&") mask &= operand;
        else if (operator === "^") xor ^= operand;
        else [mask, xor] = [mask & ~operand, xor | operand];
        key.bitwise = { mask, xor };
      }
    }
    return key;
  }

  /** Puts a key in the registers, after checking that the packet has its fields. */
  #load({ selectors, bitwise }: Key, { bigEndian = false } = {}): void {
    for (const { needs = {} } of selectors) {
      for (const [name, value] of Object.entries(needs)) this.#require(name, value);
    }
    let offset = 0;
    for (const { load, type } of selectors) {
      const register = registerAt(offset);
      this.#emit({ ...load, dreg: register });
      if (bitwise) this.#bitwise(type, bitwise.mask, bitwise.xor);
      if (bigEndian && isLittleEndian(type)) {
        const size = type.bytes;
        this.#emit({ kind: "byteorder", sreg: register, dreg: register, op: NFT_BYTEORDER_HTON, len: size, size });
      }
      offset += paddedBytes(type);
    }
  }

  #require(name: string, text: string): void {
    const selector = lookUp(SELECTORS, name);
    if (!selector) throw new Error(`unknown selector '${name}'`);
    const known = this.#known.get(selector);
    if (known === undefined) this.#matchValue({ selectors: [selector] }, text, false);
    else if (known !== parseValue(selector.type, text))
      throw new Error(`it needs '${name} ${text}', and rules that out`);
  }

  #bitwise(type: Datatype, mask: bigint, xor: bigint): void {
    const encode = (value: bigint): Hex => inRegister(type, hexOf(value, type.bytes));
    this.#emit({
      kind: "bitwise",
      sreg: REGISTER,
      dreg: REGISTER,
      len: type.bytes,
      mask: encode(mask),
      xor: encode(xor),
    });
  }

  #compare(op: number, data: Hex): void {
    this.#emit({ kind: "cmp", sreg: REGISTER, op, data });
  }

  #match(key: Key): void {
    const operator = ["==", "!=", "!"].find((word) => this.#accept(word));
    const negated = operator === "!=";
    const [{ type }, second] = key.selectors;
    if (operator === "!") this.#matchFlags(key, NFT_CMP.EQ);
    else if (second || this.#words[0]?.startsWith("@")) this.#matchSet(key, this.#namedSet(), negated);
    else if (this.#accept("{")) this.#matchList(key, negated);
    else if (type.isBitmask && !operator) this.#matchFlags(key, NFT_CMP.NEQ);
    else this.#matchValue(key, this.#next(), negated);
  }

  /** Compares the named bits with zero. */
  #matchFlags(key: Key, op: number): void {
    const [{ type }, second] = key.selectors;
    if (!type.isBitmask || second) throw new Error(`${namesOf(typesOf(key))} has no flags`);
    const flags = this.#list().reduce((bits, name) => bits | numberOf(parseValue(type, name)), 0n);
    this.#load(key);
    this.#bitwise(type, flags, 0n);
    this.#compare(op, hexOf(0, type.bytes));
  }

  #matchList(key: Key, negated: boolean): void {
    const [{ type }] = key.selectors;
    const items = this.#list();
    this.#expect("}");
    if (!Object.hasOwn(TYPES, type.name)) throw new Error(`a set cannot hold the type ${type.name}`);
    if (items.length === 1) this.#matchValue(key, items.join(), negated);
    else {
      const set = anonymousSet(this.#scope.nextSetId(), type, items);
      this.#rule.anonymousSets.push(set);
      this.#matchSet(key, set, negated);
    }
  }

  #matchSet(key: Key, set: CompiledSet, negated: boolean): void {
    this.#lookUp(key, set, negated ? { flags: NFT_LOOKUP_F_INV } : {});
  }

  #matchValue(key: Key, text: string, negated: boolean): void {
    const [selector] = key.selectors;
    const { type } = selector;
    const op = negated ? NFT_CMP.NEQ : NFT_CMP.EQ;
    if (type === TYPES.ifname && text.endsWith('*"')) {
      const stem = `${text.slice(0, -2)}"`;
      this.#load(key);
      this.#compare(op, parseValue(type, stem).slice(0, 2 * (stem.length - 2)));
    } else if (!isInterval(type, text)) {
      const value = parseValue(type, text);
      this.#load(key);
      this.#compare(op, inRegister(type, value));
      if (!negated && !key.bitwise) this.#known.set(selector, value);
    } else if (text.includes("/")) this.#matchPrefix(key, text, op);
    else this.#matchRange(key, text, negated);
  }

  #matchRange(key: Key, text: string, negated: boolean): void {
    const [from, to] = parseInterval(key.selectors[0].type, text);
    this.#load(key, { bigEndian: true });
    if (negated) this.#emit({ kind: "range", sreg: REGISTER, op: NFT_RANGE_NEQ, from, to });
    else {
      this.#compare(NFT_CMP.GTE, from);
      this.#compare(NFT_CMP.LTE, to);
    }
  }

  #matchPrefix(key: Key, text: string, op: number): void {
    const [selector] = key.selectors;
    const { type, load } = selector;
    if (load.kind !== "payload" || key.bitwise) throw new Error("only a field of a header can match a prefix");
    const [first, last] = parseInterval(type, text);
    const bytes = Number(text.split("/")[1]) / 8;
    if (Number.isInteger(bytes) && bytes > 0) {
      this.#load({ selectors: [{ ...selector, load: { ...load, len: bytes } }] });
      this.#compare(op, first.slice(0, 2 * bytes));
    } else {
      this.#load({ ...key, bitwise: { mask: allOnes(type.bytes) ^ numberOf(first) ^ numberOf(last), xor: 0n } });
      this.#compare(op, first);
    }
  }

  #namedSet(): CompiledSet {
    const word = this.#next();
    const set = word.startsWith("@") ? this.#scope.sets.get(word.slice(1)) : undefined;
    if (!set) throw new Error(`'${word}' is not a set of the table`);
    return set;
  }

  #lookUp(key: Key, set: CompiledSet, fields: { dreg?: number; flags?: number }): void {
    const given = namesOf(typesOf(key));
    if (given !== namesOf(set.key)) throw new Error(`set ${set.name} is keyed by ${namesOf(set.key)}, not ${given}`);
    this.#load(key, { bigEndian: hasIntervals(set) });
    this.#emit({ kind: "lookup", set: set.name, setId: set.id || undefined, sreg: REGISTER, ...fields });
  }

  #verdictMap(key: Key): void {
    const map = this.#namedSet();
    if (map.value !== "verdict") throw new Error(`set ${map.name} is no map of verdicts`);
    this.#lookUp(key, map, { dreg: VERDICT_REGISTER });
  }

  /** Loads what a statement is to use, which has one of the `wanted` types. Gives that type. */
  #source(plain: Datatype, ...wanted: Datatype[][]): Datatype[] {
    const key = this.#key();
    if (!key) {
      this.#emit({ kind: "immediate", dreg: REGISTER, data: inRegister(plain, parseValue(plain, this.#next())) });
      return [plain];
    }
    let types = typesOf(key);
    if (this.#accept("map")) {
      const map = this.#namedSet();
      if (!Array.isArray(map.value)) throw new Error(`set ${map.name} is no map of values`);
      this.#lookUp(key, map, { dreg: REGISTER });
      types = map.value;
    } else this.#load(key);
    if ([[plain], ...wanted].some((option) => namesOf(option) === namesOf(types))) return types;
    throw new Error(`expected ${plain.name}, not ${namesOf(types)}`);
  }

  #assign({ selectors: [target, second], bitwise }: Key): void {
    if (!target.isWritable || second || bitwise) throw new Error("what comes before 'set' cannot be set");
    this.#source(target.type);
    this.#emit({ ...target.load, sreg: REGISTER });
  }

  #verdict(word: string): void {
    const text = word === "jump" || word === "goto" ? `${word} ${this.#next()}` : word;
    this.#emit({ kind: "immediate", dreg: VERDICT_REGISTER, data: parseVerdict(text) });
  }

  /** "to INDEX", which sends the frame out of that link. Only in the family netdev. */
  #forward(): void {
    this.#expect("to");
    this.#source(TYPES.iface_index);
    this.#emit({ kind: "fwd", sreg: REGISTER });
  }

  /** Perhaps 'prefix "TEXT"', and then "group N", which sends the packet to whoever listens to that nflog group. */
  #log(): void {
    const prefix = this.#accept("prefix") ? this.#capture(/^"(\w+)"$/, "a word in quotes") : undefined;
    this.#expect("group");
    this.#emit({ kind: "log", group: Number(numberOf(parseValue(LOG_GROUP, this.#next()))), prefix });
  }

  /** "rate N/second burst N packets". */
  #limit(): Expression {
    this.#expect("rate");
    const rate = Number(this.#capture(/^([1-9]\d*)\/second$/, "N/second"));
    this.#expect("burst");
    const burst = Number(this.#capture(/^([1-9]\d*)$/, "a number"));
    this.#expect("packets");
    return { kind: "limit", rate, unit: 1, burst, type: 0, flags: 0 };
  }

  /** "@SET { KEY timeout Ns limit ... }", which gives each key a limit of its own. */
  #update(): void {
    const set = this.#namedSet();
    this.#expect("{");
    const key = this.#key();
    if (!key || namesOf(typesOf(key)) !== namesOf(set.key)) throw new Error(`expected a key of set ${set.name}`);
    this.#expect("timeout");
    const timeout = 1000 * Number(this.#capture(/^([1-9]\d*)s$/, "seconds, such as 5s"));
    this.#expect("limit");
    const statement = statementOf(this.#limit());
    this.#expect("}");
    this.#load(key);
    this.#emit({ kind: "dynset", set: set.name, op: NFT_DYNSET_OP_UPDATE, sreg: REGISTER, timeout, statement });
  }

  /** The first group of `pattern` in the next word. */
  #capture(pattern: RegExp, wanted: string): string {
    const [, value] = pattern.exec(this.#next()) ?? [];
    if (value === undefined) throw new Error(`expected ${wanted}`);
    return value;
  }

  /** "ip to SOURCE" or "ip6 to SOURCE". Ports may follow an address, and a map may give one along with it. */
  #nat(type: number): void {
    const isIPv6 = this.#accept("ip6");
    if (!isIPv6) this.#expect("ip");
    this.#expect("to");
    const [, plain, bracketed, ports] = WITH_PORTS.exec(this.#words[0] ?? "") ?? [];
    if (ports) this.#words[0] = plain ?? bracketed ?? "";
    const address = isIPv6 ? TYPES.ipv6_addr : TYPES.ipv4_addr;
    const [, mappedPort] = this.#source(address, [address, TYPES.inet_service]);
    const registers = mappedPort ? { protoMin: registerAt(address.bytes) } : this.#loadPorts(ports, REGISTER + 1);
    const family = isIPv6 ? NFPROTO.ip6 : NFPROTO.ip;
    this.#emit({ kind: "nat", type, family, addrMin: REGISTER, ...registers, flags: this.#natFlags(ports) });
  }

  /** Perhaps "to :PORTS". */
  #masquerade(): void {
    const target = this.#accept("to") ? this.#next() : undefined;
    if (target !== undefined && !target.startsWith(":")) throw new Error("expected ':' and ports after 'to'");
    const ports = target?.slice(1);
    this.#emit({ kind: "masq", ...this.#loadPorts(ports, REGISTER), flags: this.#natFlags(ports) });
  }

  /** Puts a port in `register`, or the ends of a range in it and the next. */
  #loadPorts(ports: string | undefined, register: number): { protoMin?: number; protoMax?: number } {
    if (ports === undefined) return {};
    const ends = [...new Set(parseInterval(TYPES.inet_service, ports))];
    this.#emit(...ends.map((data, i) => ({ kind: "immediate", dreg: register + i, data })));
    return ends.length > 1 ? { protoMin: register, protoMax: register + 1 } : { protoMin: register };
  }

  #natFlags(ports: string | undefined): number | undefined {
    const random = this.#accept("fully-random") ? NF_NAT_RANGE.PROTO_RANDOM_FULLY : 0;
    return random | (ports ? NF_NAT_RANGE.PROTO_SPECIFIED : 0) || undefined;
  }

  #comment(): void {
    const quoted = this.#next();
    if (!/^"[^"]*"$/.test(quoted) || this.#words.length > 0) throw new Error("a comment comes last, in quotes");
    this.#rule.userdata = commentUserdata(quoted.slice(1, -1));
  }
}
