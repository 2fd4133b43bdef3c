import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { addRule, deleteRule, listRules, type Rule } from "@podwire/shared/netlink/rule";
import { NODE_RULE_PRIORITY } from "../datapath/tunnel.ts";
import { listedKind } from "./kind.ts";

export const rules = listedKind<Rule>({
  name: "rule",
  wanted: ({ rules = [] }) => rules,
  list: ({ netlink }) => listRules(netlink, ROUTE_PROTOCOL).filter(({ priority }) => priority === NODE_RULE_PRIORITY),
  key: ({ family, priority, mark, table }) => `${family} ${priority} ${mark} ${table}`,
  describe: ({ family, table }) => `IPv${family} rule for table ${table}`,
  matches: () => true,
  put: (wanted) => [addRule(wanted)],
  remove: deleteRule,
});
