// Puts a sample packet through a chain's rules, as the kernel would. A rule that asks what the sample does not say
// may match or not, and both ways are followed. So a chain is blamed only if it drops the packet for certain.

import { type Data, type Expression, VERDICTS, type Verdict } from "@podwire/shared/netlink/nftables-expressions";
import { fieldOf, META_MARK } from "./fields.ts";
import type { Packet } from "./packets.ts";
import { matchesExtension } from "./xtables.ts";

/** One table of nftables, or of iptables-legacy in the same terms. */
export interface Ruleset {
  rulesOf(chain: string): Expression[][];
  /** The element of a set that has this key. */
  lookUp(set: string, key: Buffer): { data?: Data } | undefined;
}

type Outcome = "accept" | "drop" | "return";

/** Expressions that match every packet, and leave it as it is. */
const PASSIVE = ["counter", "log"];
const PASSIVE_TARGETS = ["LOG", "NFLOG", "TCPMSS", "TRACE", "AUDIT"];
const NFT_CONTINUE = -1;
const NFT_LOOKUP_F_INV = 1;
const REGISTER_BYTES = 80;
/** By NFT_CMP_EQ, NEQ, LT, LTE, GT and GTE, the results of a comparison that satisfy it. */
const SATISFIED_BY = [[0], [-1, 1], [-1], [-1, 0], [1], [0, 1]];

export function dropsForCertain(ruleset: Ruleset, chain: string, dropsByPolicy: boolean, packet: Packet): boolean {
  const outcomes = new Evaluation(ruleset, packet).chain(chain);
  return !outcomes.has("accept") && (dropsByPolicy || !outcomes.has("return"));
}

class Evaluation {
  readonly #ruleset: Ruleset;
  readonly #packet: Packet;
  readonly #known = new Map<string, Set<Outcome>>();
  /** A pod's packet has no mark, until a rule may have given it one. */
  #mayBeMarked = false;
  /** Undefined where a byte is not known. */
  #registers: (number | undefined)[] = [];

  constructor(ruleset: Ruleset, packet: Packet) {
    this.#ruleset = ruleset;
    this.#packet = packet;
  }

  /** All that may become of the packet in a chain. The kernel allows no loops. */
  chain(name: string): Set<Outcome> {
    return this.#known.getOrInsertComputed(`${this.#mayBeMarked} ${name}`, () => {
      const outcomes = new Set<Outcome>();
      for (const rule of this.#ruleset.rulesOf(name)) {
        const { results, isCertain } = this.#rule(rule);
        for (const result of results) if (result !== "next") outcomes.add(result);
        if (isCertain && !results.includes("next")) return outcomes;
      }
      return outcomes.add("return");
    });
  }

  #rule(expressions: Expression[]): { results: (Outcome | "next")[]; isCertain: boolean } {
    this.#registers = new Array(REGISTER_BYTES);
    let isCertain = true;
    for (const expression of expressions) {
      const step = this.#step(expression);
      if (step === false) break;
      if (typeof step === "object") return { results: this.#follow(step), isCertain };
      // A program that takes the packet, or a verdict that cannot be looked up, may accept it.
      if (step === "anything") return { results: ["accept", "next"], isCertain };
      isCertain &&= step === true;
    }
    return { results: ["next"], isCertain };
  }

  #follow({ code, chain = "" }: Verdict): (Outcome | "next")[] {
    if (code === VERDICTS.jump) return [...this.chain(chain)].map((each) => (each === "return" ? "next" : each));
    if (code === VERDICTS.goto) return [...this.chain(chain)];
    if (code === VERDICTS.return) return ["return"];
    if (code === NFT_CONTINUE) return ["next"];
    return [code === VERDICTS.drop ? "drop" : "accept"];
  }

  /** Whether the rule goes on, which is undefined if that cannot be told, or its verdict. */
  #step(expression: Expression): boolean | undefined | Verdict | "anything" {
    const { kind, sreg, dreg, data, name } = expression;
    if (PASSIVE.includes(kind)) return true;
    if (kind === "reject" || (kind === "target" && name === "REJECT")) return { code: VERDICTS.drop };
    if (kind === "queue" || (kind === "target" && name === "NFQUEUE")) return "anything";
    if (kind === "match") return matchesExtension(expression, this.#packet, this.#mayBeMarked);
    if (kind === "target") {
      this.#mayBeMarked ||= !PASSIVE_TARGETS.includes(String(name));
      return true;
    }
    if (kind === "immediate") return typeof data === "object" ? data : this.#store(dreg, bytesOf(data));
    if (kind === "cmp") return this.#compare(sreg, data, SATISFIED_BY[Number(expression.op)]);
    if (kind === "range") return this.#range(expression);
    if (kind === "bitwise") return this.#bitwise(expression);
    if (kind === "lookup") return this.#lookUp(expression);
    if (kind === "byteorder") return this.#store(dreg, this.#swapped(expression), Number(expression.len));
    if (["meta", "payload", "ct", "fib"].includes(kind)) {
      if (dreg !== undefined) return this.#store(dreg, fieldOf(expression, this.#packet, this.#mayBeMarked));
      this.#mayBeMarked ||= kind === "meta" && expression.key === META_MARK;
      return true;
    }
    // It may have loaded any register.
    this.#registers = new Array(REGISTER_BYTES);
    return undefined;
  }

  #compare(register: unknown, data: unknown, satisfying: number[] = []): boolean | undefined {
    const wanted = bytesOf(data);
    const value = this.#load(register, wanted.length);
    return value && satisfying.includes(value.compare(wanted));
  }

  #range({ sreg, op, from, to }: Expression): boolean | undefined {
    const isInside = this.#compare(sreg, from, [0, 1]) && this.#compare(sreg, to, [-1, 0]);
    return isInside === undefined ? undefined : isInside === !op;
  }

  #bitwise({ sreg, dreg, len, mask, xor, op }: Expression): true {
    const [masks, xors] = [bytesOf(mask), bytesOf(xor)];
    const value = op || masks.length === 0 ? undefined : this.#load(sreg, Number(len));
    return this.#store(
      dreg,
      value?.map((byte, i) => (byte & (masks[i] ?? 0)) ^ (xors[i] ?? 0)),
      Number(len),
    );
  }

  #swapped({ sreg, len, size }: Expression): Buffer | undefined {
    const value = this.#load(sreg, Number(len));
    if (size === 2) return value?.swap16();
    return size === 4 ? value?.swap32() : undefined;
  }

  #lookUp({ set, sreg, dreg, flags, keyLength }: Expression): boolean | undefined | Verdict | "anything" {
    const key = this.#load(sreg, Number(keyLength));
    if (!key) {
      if (dreg === 0) return "anything";
      if (dreg !== undefined) this.#store(dreg, undefined);
      return undefined;
    }
    const element = this.#ruleset.lookUp(String(set), key);
    if (dreg === undefined || !element) return Boolean(element) !== Boolean(Number(flags) & NFT_LOOKUP_F_INV);
    return typeof element.data === "object" ? element.data : this.#store(dreg, bytesOf(element.data));
  }

  #load(register: unknown, length: number): Buffer | undefined {
    const bytes = Array.from({ length }, (_, i) => this.#registers[offsetOf(register) + i]);
    return bytes.every((byte) => byte !== undefined) ? Buffer.from(bytes) : undefined;
  }

  /** The kernel pads a value to whole words. One that is not known spoils the longest that there is. */
  #store(register: unknown, value: Uint8Array | undefined, length = value?.length ?? 16): true {
    for (let i = 0; i < ((length + 3) & ~3); i++) this.#registers[offsetOf(register) + i] = value && (value[i] ?? 0);
    return true;
  }
}

const bytesOf = (hex: unknown): Buffer => Buffer.from(typeof hex === "string" ? hex : "", "hex");

/** Registers 0 to 4 have 16 bytes each, and those from 8 are the same memory in words. */
const offsetOf = (register: unknown): number =>
  Number(register) <= 4 ? 16 * Number(register) : 16 + 4 * (Number(register) - 8);
