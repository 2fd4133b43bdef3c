import { ROUTE_PROTOCOL } from "@podwire/shared/contracts/marks";
import { MAIN_TABLE } from "@podwire/shared/netlink/route";
import { addRule, deleteRule, listRules, type Rule } from "@podwire/shared/netlink/rule";
import { NODE_TABLE } from "../transport/vxlan.ts";
import { listedKind } from "./kind.ts";

export const rules = listedKind<Rule>({
  name: "rule",
  wanted: ({ rules = [] }) => rules,
  list: ({ netlink }) =>
    listRules(netlink, ROUTE_PROTOCOL).filter(({ table }) => table === NODE_TABLE || table === MAIN_TABLE),
  key: ({ family, priority, mark, to, table }) => `${family} ${priority} ${mark} ${to} ${table}`,
  describe: ({ family, to, table }) => (to ? `rule for ${to}` : `IPv${family} rule for table ${table}`),
  matches: () => true,
  put: (wanted) => [addRule(wanted)],
  remove: deleteRule,
  // A rule that moves is never absent.
  overlap: true,
});
