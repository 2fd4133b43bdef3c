import type { Role } from "../protocol/call.ts";
import { readMtu, readSubnets, refuseForeignKeys } from "../protocol/config.ts";
import { add } from "../verbs/add.ts";
import { check } from "../verbs/check.ts";
import { del } from "../verbs/del.ts";
import { gc } from "../verbs/gc.ts";
import { openVethStore } from "../verbs/open-store.ts";
import { status } from "../verbs/status.ts";

/** `"type": "podwire"`: an address and a routed veth. */
export const veth: Role = {
  ADD: add,
  CHECK: check,
  DEL: (call) => del(call, openVethStore),
  GC: (call) => gc(call, openVethStore),
  STATUS(call) {
    const subnets = readSubnets(call.input);
    readMtu(call.input, subnets);
    refuseForeignKeys(call.input);
    return status(call, openVethStore, subnets === undefined);
  },
};
