import { isPodLink, ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { findLink } from "@podwire/shared/netlink/link";
import { addRule, deleteRule, listRules, type Rule } from "@podwire/shared/netlink/rule";
import { listedKind } from "./kind.ts";

export const rules = listedKind<Rule>({
  name: "rule",
  wanted: ({ rules = [] }) => rules,
  list: ({ netlink, scope }) => listRules(netlink, ROUTE_PROTOCOL).filter(({ table }) => scope.ownsRoutingTable(table)),
  key: ({ family, priority, mark, from, to, table }) => `${family} ${priority} ${mark} ${from} ${to} ${table}`,
  ownerOf: ({ table }) => table,
  describe: ({ family, to, table }) => (to ? `rule for ${to}` : `IPv${family} rule for table ${table}`),
  matches: () => true,
  put: (wanted) => [addRule(wanted)],
  remove(rule, { netlink, ports }) {
    const { from = "", table } = rule;
    // The plugin makes an attachment's rules, and one may be newer than the desired state.
    const isNew = isPodLink(from) && !ports.has(from) && findLink(netlink, from)?.group === table;
    return isNew ? undefined : deleteRule(rule);
  },
  // Add before removing, so that a rule whose priority changes is never absent.
  overlap: true,
});
