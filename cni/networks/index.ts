// What the agent and the command line need of this folder.
export { CniError } from "../protocol/errors.ts";
export { openPodNamespace } from "../wiring/pod-namespace.ts";
export {
  NETWORK_TYPES,
  type NetworkConfig,
  type NetworksConfig,
  type NetworkType,
  networksConfigPath,
  readNetworksConfig,
} from "./config.ts";
export { hostSysctls, memberSysctls, type Priorities, rulesFor } from "./host-end.ts";
export { join } from "./join.ts";
export { awaitAdmission, INTERFACE_NAME, NETWORK_NAME } from "./requests.ts";
export { belongsTo, keyOf, type Owner, openNetworkStore, release, removeTaps, storedNetworks } from "./store.ts";
