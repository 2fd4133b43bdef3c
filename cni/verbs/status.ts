import { accessSync, constants } from "node:fs";
import { messageOf } from "@podwire/shared/system/text";
import { NO_LEASES } from "../addresses/candidates.ts";
import type { Call } from "../protocol/call.ts";
import { CniError, CODE } from "../protocol/errors.ts";
import type { OpenStore } from "./open-store.ts";

/**
 * Whether ADD can work. A full range is not reported: the runtime would mark the node NotReady, and its running pods
 * would be evicted.
 */
export async function status(call: Call, open: OpenStore, needsAgent: boolean): Promise<undefined> {
  const { network, store } = open(call);
  const served = await store
    .transaction((transaction) => {
      accessSync(store.directory, constants.W_OK);
      return !needsAgent || transaction.readLeases() !== undefined;
    })
    .catch((error: unknown) => {
      const message = `the address store cannot be used: ${messageOf(error)}`;
      throw new CniError(CODE.unavailable, message, `Check that ${network.stateDir} is writable.`);
    });
  if (!served) throw new CniError(CODE.unavailable, NO_LEASES.message, NO_LEASES.details);
}
