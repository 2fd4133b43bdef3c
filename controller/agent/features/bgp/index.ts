// Tells routers of the node's pods and load balancers, by BGP. It puts nothing in the kernel or on disk.
//
//   runner.ts    from the BGPPeers to the speaker, as plan.ts decides; passwords.ts and load-balancers.ts feed it
//   thread.ts    runs speaker/, which holds the protocol
//   reporter.ts  the sessions' states, in the words of outcome.ts

import { BGP_REASON } from "../../../api/bgp-report.ts";
import { checkReported } from "../check.ts";
import type { Feature } from "../index.ts";
import { BgpRunner } from "./runner.ts";

export const bgp: Feature = {
  start: (context) => new BgpRunner(context),

  // Read from the node's report, since a router takes no second session from the node.
  checks: {
    async bgp(context) {
      const { node } = await context.state();
      for (const { peer, router, state } of node.report?.bgp?.sessions ?? []) {
        if (state !== "Down") context.note(`the session of BGPPeer ${peer} with ${router} is ${state.toLowerCase()}`);
      }
      return checkReported([BGP_REASON])(context);
    },
  },
};
