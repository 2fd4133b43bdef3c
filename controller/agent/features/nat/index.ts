// SNAT: what pods send out of the cluster leaves with their node's address.

import type { Address } from "@podwire/shared/ip";
import { isHostAddress } from "../../kernel/underlay.ts";
import type { Feature } from "../index.ts";
import { checkSourceNat } from "./check.ts";
import { flushUnmasqueraded, masqueradeOf } from "./masquerade.ts";
import { natRules } from "./rules.ts";

export const nat: Feature = {
  nftables: (state) => [natRules(state)],

  start: () => ({
    applied({ datapath, underlay, settings }, isTableNew) {
      const isNode = (ip: Address): boolean => isHostAddress(underlay, ip) || datapath.peerAddresses.hosts.has(ip);
      if (isTableNew) flushUnmasqueraded(masqueradeOf(datapath, settings.noMasquerade), isNode);
    },
  }),

  checks: { "source-nat": checkSourceNat },
};
