import { Netlink } from "@podwire/shared/netlink/socket";
import type { Call } from "../protocol/call.ts";
import { readNetwork } from "../protocol/config.ts";
import type { StoreId } from "../store/layout.ts";
import { AddressStore } from "../store/store.ts";
import { vethLiveness } from "../wiring/liveness.ts";

/** How a role finds the store that a call is about. */
export type OpenStore = (call: Call) => { network: StoreId; store: AddressStore };

export const openVethStore: OpenStore = ({ input, warn }) => {
  const network = readNetwork(input, input);
  return { network, store: new AddressStore(network, vethLiveness(new Netlink(), network.name, warn)) };
};
