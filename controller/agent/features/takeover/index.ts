// Takes a node over from flannel, with its pods running, and hands it back. docs/migrate.md has the phases.
//
//   runner.ts        whether the node is flannel's; migration.ts takes it through the phases, as decide.ts says
//   survey.ts        what flannel has on the host; readiness.ts and blockers.ts say what cannot be taken over
//   convert.ts, hand-back.ts, finish.ts    the steps between phases; each can be run again after a crash
//   adopted.ts       what an adopted pod needs for the rest of its life
//   masquerade.ts    keeps masqueraded connections alive while their links change
//   sandboxes.ts, flannel-rules.ts         the files and the rules of flannel and its plugins
//   record.ts        the phase, on disk
//
// Between nodes it uses transport/flannel.ts.

import { join } from "node:path";
import { isFlannels } from "../../../api/node.ts";
import { HELD_BACK, isMigrating, standsBy } from "../../../api/takeover.ts";
import { checkReported, unlessTableIsActive } from "../check.ts";
import type { Feature } from "../index.ts";
import { ADOPTED_TABLE, isAdopted, proxiesOf } from "./adopted.ts";
import { removeInherited } from "./finish.ts";
import { RECORD_FILE } from "./record.ts";
import { TakeoverRunner } from "./runner.ts";

const COMMAND = "podwire migrate flannel";

export const takeover: Feature = {
  kernel: ({ attachments, datapath }) => [{ proxies: proxiesOf(attachments, datapath.localNode.takeover) }],

  start: (context) => new TakeoverRunner(context),

  checks: {
    // Read from the node's report, since the agent knows which step it is at.
    async takeover(context) {
      const { phase, blockers = [] } = (await context.state()).node.report?.takeover ?? {};
      return standsBy(phase) ? blockers : checkReported(["TakeoverBlocked"])(context);
    },
  },

  drift: async (_context, { attachments }) =>
    attachments.some(isAdopted) ? unlessTableIsActive(ADOPTED_TABLE, "routes between adopted pods") : [],

  problems(node) {
    const { takeover, blocks = [], want = [] } = node.report ?? {};
    if (!takeover || !isMigrating(takeover.phase)) return [];
    const own = Math.max(0, ...blocks.map(({ used }) => used));
    const role = own > 0 ? `still routes ${own} pods that it started` : "stands by";
    const phase = isFlannels(node)
      ? { reason: "FlannelActive", message: `flannel has this node, and podwire ${role}; run ${COMMAND}` }
      : {
          reason: "MigrationUnfinished",
          message: `it has been taken over from flannel; ${COMMAND} shows what is left`,
        };
    return [phase, ...(want.length > 0 ? [{ reason: "AddressesHeldBack", message: HELD_BACK }] : [])];
  },

  cleanUp: removeInherited,

  paths: (stateDir) => [join(stateDir, RECORD_FILE)],
};
