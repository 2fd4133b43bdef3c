// hostPort: DNAT from a port of the node to a pod. The plugin records each pod's mappings, and this opens them.

import { isSame } from "../../../api/parse.ts";
import { isHostAddress } from "../../kernel/underlay.ts";
import type { Feature } from "../index.ts";
import { checkHostPorts } from "./check.ts";
import { flushStaleFlows, type HostPort, hostPortsOf } from "./ports.ts";
import { hostPortRules } from "./rules.ts";

export const hostPort: Feature = {
  nftables: (state) => [hostPortRules(state)],

  start() {
    let open: HostPort[] = [];
    return {
      applied({ attachments, underlay }, isTableNew) {
        const ports = hostPortsOf(attachments);
        if (isTableNew || !isSame(ports, open)) flushStaleFlows(open, ports, (ip) => isHostAddress(underlay, ip));
        open = ports;
      },
    };
  },

  checks: { "host-ports": checkHostPorts },
};
