// Another program's nftables table, read only as far as a sample packet goes in it.

import { findElement, listSets, listTableRules, type TableRef } from "@podwire/shared/netlink/nftables";
import type { Expression } from "@podwire/shared/netlink/nftables-expressions";
import { netfilter } from "../../../kernel/nftables/ruleset.ts";
import type { Ruleset } from "./evaluate.ts";

export function nftablesRuleset({ family, table }: TableRef): Ruleset {
  const ref = { family, table };
  const chains = new Map<string, Expression[][]>();
  let keyLengths: Map<unknown, number> | undefined;

  /** A look-up names its set, and only the set knows how long a key is. */
  function withKeyLength(expression: Expression): Expression {
    if (expression.kind !== "lookup") return expression;
    keyLengths ??= new Map(listSets(netfilter(), ref).map(({ name, keyLength }) => [name, keyLength]));
    return { ...expression, keyLength: keyLengths.get(expression.set) };
  }

  return {
    rulesOf: (chain) =>
      chains.getOrInsertComputed(chain, () =>
        listTableRules(netfilter(), { ...ref, chain }, (rule) => rule).map((rule) =>
          rule.expressions.map(withKeyLength),
        ),
      ),
    lookUp: (set, key) => findElement(netfilter(), ref, set, key.toString("hex")),
  };
}
