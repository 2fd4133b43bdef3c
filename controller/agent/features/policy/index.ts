// NetworkPolicy and ClusterNetworkPolicy, in an nftables table of their own. policies.ts watches them, and peers/ the
// pods that they name. compile/ is a pure function from those to the table, and tiers/ adds ClusterNetworkPolicy's part.
// planner.ts feeds both, enforcer.ts reconciles the table, and flows/ logs its verdicts.
// What a policy means is in api/policy, which `podwire explain` shares.

import { join } from "node:path";
import { POLICY_TABLE } from "@podwire/shared/contracts/leases";
import { CLUSTER_POLICY_VERSIONS, clusterPoliciesAt } from "../../../api/policy/cluster-policy.ts";
import { FLOWS_SOCKET } from "../../../api/policy/flow.ts";
import { NETWORK_POLICIES } from "../../../api/policy/network-policy.ts";
import { refusalOf } from "../../kernel/requirements.ts";
import { checkReported, unlessTableIsActive } from "../check.ts";
import type { Feature } from "../index.ts";
import { emptyTable } from "./empty-table.ts";
import { Enforcer } from "./enforcer.ts";

export const policy: Feature = {
  start: (context) => new Enforcer(context),

  // Checked at startup, not at the cluster's first policy, which would then be enforced on some nodes only.
  async missing({ networkPolicy }) {
    if (!networkPolicy) return [];
    const remedy = "boot Linux 5.7 or later, with the modules nf_tables and nft_ct; or set networkPolicy to false";
    return refusalOf(await emptyTable(), "the rules for NetworkPolicy", remedy);
  },

  async drift({ settings, hasAny }) {
    const kinds = settings.networkPolicy ? [NETWORK_POLICIES, ...CLUSTER_POLICY_VERSIONS.map(clusterPoliciesAt)] : [];
    const isWanted = (await Promise.all(kinds.map(hasAny))).includes(true);
    return isWanted ? unlessTableIsActive(POLICY_TABLE, "enforces NetworkPolicy") : [];
  },

  checks: {
    // Read from the node's report, since only the agent knows how its own loop fares.
    policy: checkReported(["PolicyFailing", "PoliciesTooLarge", "CannotLogFlows"]),
  },

  paths: (stateDir) => [join(stateDir, FLOWS_SOCKET)],
};
