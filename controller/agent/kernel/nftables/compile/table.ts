// Compiles a table's declarations and rules. Its elements stay text until they are sent or compared.
import { HOOKS, type Hook, qualified } from "@podwire/shared/netlink/nftables";
import { messageOf } from "@podwire/shared/system/text";
import { lookUp } from "./datatypes.ts";
import { type CompiledRule, compileRule } from "./rules.ts";
import { type CompiledSet, compileSet } from "./sets.ts";
import type { Table } from "./source.ts";

export interface CompiledChain {
  name: string;
  hook: Hook | undefined;
  rules: CompiledRule[];
}

export interface CompiledTable {
  name: string;
  sets: CompiledSet[];
  chains: CompiledChain[];
}

const PRIORITIES = { raw: -300, mangle: -150, dstnat: -100, filter: 0, security: 50, srcnat: 100 };
const NF_NETDEV_INGRESS = 0;
const HOOK =
  /^type (filter|nat|route) hook (?:(\w+)|ingress device "([\w.-]{1,15})") priority (?:(-?\d+)|([a-z]+)(?: ([+-]) (\d+))?)$/;

export function compileTable(table: Table): CompiledTable {
  function attempt<T>(subject: string, compile: () => T): T {
    try {
      return compile();
    } catch (cause) {
      throw new Error(`cannot compile ${subject} of table ${qualified(table.name)}: ${messageOf(cause)}`, { cause });
    }
  }
  const sets = Object.entries(table.sets).map(([name, { declaration, elements }]) =>
    attempt(`set ${name}`, () => compileSet(name, declaration, elements)),
  );
  let lastSetId = 0;
  const scope = { sets: new Map(sets.map((set) => [set.name, set])), nextSetId: () => ++lastSetId };
  const chains = Object.entries(table.chains).map(([name, { hook, rules }]) => ({
    name,
    hook: hook === undefined ? undefined : attempt(`chain ${name}`, () => compileHook(hook)),
    rules: rules.map((rule) => attempt(`rule '${rule}' in chain ${name}`, () => compileRule(rule, scope))),
  }));
  return { name: table.name, sets, chains };
}

function compileHook(text: string): Hook {
  const [, type, hook = "", device, plain, name = "", sign = "+", offset = "0"] = HOOK.exec(text) ?? [];
  const number = device ? NF_NETDEV_INGRESS : lookUp(HOOKS, hook);
  const base = plain ? Number(plain) : lookUp(PRIORITIES, name);
  if (!type || number === undefined || base === undefined) {
    throw new Error(`'${text}' is not of the form 'type TYPE hook HOOK priority PRIORITY'`);
  }
  return { type, number, priority: base + Number(sign + offset), ...(device && { device }) };
}
