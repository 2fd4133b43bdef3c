// NetworkPolicy, in an nftables table of its own. compile/ is a pure function from policies and pods to that table, and
// enforcer.ts reconciles it. flows/ logs its verdicts.
// What a policy means is in api/policy, which `podwire explain` shares.

import { join } from "node:path";
import { FLOWS_SOCKET } from "../../../api/policy/flow.ts";
import { NETWORK_POLICIES } from "../../../api/policy/network-policy.ts";
import { refusalOf } from "../../kernel/requirements.ts";
import { checkReported, unlessTableIsActive } from "../check.ts";
import type { Feature } from "../index.ts";
import { compile, POLICY_TABLE } from "./compile/compile.ts";
import { Enforcer } from "./enforcer.ts";

export const policy: Feature = {
  start: (context) => new Enforcer(context),

  // Checked at startup, not at the cluster's first NetworkPolicy, which would then be enforced on some nodes only.
  async missing({ networkPolicy }) {
    if (!networkPolicy) return [];
    const remedy = "boot Linux 5.7 or later, with the modules nf_tables and nft_ct; or set networkPolicy to false";
    return refusalOf(compile([], [], () => undefined).table, "the rules for NetworkPolicy", remedy);
  },

  async drift({ settings, hasAny }) {
    const isWanted = settings.networkPolicy && (await hasAny(NETWORK_POLICIES));
    return isWanted ? unlessTableIsActive(POLICY_TABLE, "enforces NetworkPolicy") : [];
  },

  checks: {
    // Read from the node's report, since only the agent knows how its own loop fares.
    policy: checkReported(["PolicyFailing", "CannotLogFlows"]),
  },

  paths: (stateDir) => [join(stateDir, FLOWS_SOCKET)],
};
