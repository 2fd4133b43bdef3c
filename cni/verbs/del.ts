import { podLinkName } from "@podwire/shared/contracts/marks";
import type { Call } from "../protocol/call.ts";
import { readAttachment } from "../protocol/environment.ts";
import type { OpenStore } from "./open-store.ts";

/** CNI DEL. It needs neither the namespace nor any state: the attachment's key finds all that was made for it. */
export async function del(call: Call, open: OpenStore): Promise<undefined> {
  const { containerId, ifname } = readAttachment(call.environment);
  const { network, store } = open(call);
  await store.release(podLinkName(network.name, containerId, ifname));
}
