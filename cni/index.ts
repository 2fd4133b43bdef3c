// The CNI plugin, which main.ts starts: protocol/ reads a call, roles/ and verbs/ answer it, addresses/ chooses, store/
// records, and wiring/ makes the veth. It imports only shared. This file is what the agent may import of it.

export { CniError } from "./protocol/errors.ts";
export { readPortMappings } from "./protocol/runtime-config.ts";
export { type AllocationRecord, type AllocationRecords, readAllocations } from "./store/allocations.ts";
export type { Entries, Usage } from "./store/entries.ts";
export { MARKER_MS, usageOf } from "./store/entries.ts";
export { historyDirectory } from "./store/history.ts";
export { networksDirectory, storesDirectory } from "./store/layout.ts";
export { type Details, decodeJson, type PortMapping } from "./store/record.ts";
export { AddressStore, type Allocation, type Transaction } from "./store/store.ts";
export { formatAlias, parseAlias } from "./wiring/alias.ts";
export { vethLiveness } from "./wiring/liveness.ts";
export { type HostEnd, hostEndSysctls } from "./wiring/sysctls.ts";
