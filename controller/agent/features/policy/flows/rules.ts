// The rules that hand judged packets to the agent. They come before the verdict, and never change it.

import { FLOW_GROUP } from "@podwire/shared/contracts/marks";
import type { Table } from "../../../kernel/nftables/compile/source.ts";
import { bothFamilies, setPerFamily } from "../../../kernel/nftables/parts.ts";
import { OUTCOMES } from "../compile/chains.ts";

/** One pair of addresses has a small share, so that its flood hides no other. */
const PAIR_LIMIT = "timeout 5s limit rate 50/second burst 200 packets";
const CHAIN_LIMIT = "limit rate 200/second burst 1000 packets";

export function withFlowLog({ name, sets, chains }: Table): Table {
  const pairs = setPerFamily("flow_pairs", (_, type) => ({
    declaration: `type ${type} . ${type}; size 16384; flags dynamic,timeout`,
    elements: [],
  }));
  const logging = OUTCOMES.map(({ chain }) => {
    const [counter = "", ...verdict] = chains[chain]?.rules ?? [];
    const log = `${CHAIN_LIMIT} log prefix "${chain}" group ${FLOW_GROUP}`;
    const logs = bothFamilies((ip, v) => `update @flow_pairs${v} { ${ip} saddr . ${ip} daddr ${PAIR_LIMIT} } ${log}`);
    return [chain, { rules: [counter, ...logs, ...verdict] }];
  });
  return { name, sets: { ...sets, ...pairs }, chains: { ...chains, ...Object.fromEntries(logging) } };
}
