import { statfsSync } from "node:fs";
import { podLinkName } from "@podwire/shared/contracts/marks";
import { unless } from "@podwire/shared/system/libc";
import { allocate } from "../addresses/allocate.ts";
import { fixedCandidates } from "../addresses/candidates.ts";
import { readRanges, readRoutes } from "../addresses/ipam-config.ts";
import type { Role } from "../protocol/call.ts";
import { readNetwork } from "../protocol/config.ts";
import { readArguments, readAttachment, readNamespacePath } from "../protocol/environment.ts";
import { field } from "../protocol/input.ts";
import { formatResult } from "../protocol/result.ts";
import { readAddressRequest } from "../protocol/runtime-config.ts";
import { AddressStore, type Liveness } from "../store/store.ts";
import { checkAllocation } from "../verbs/check.ts";
import { del } from "../verbs/del.ts";
import { gc } from "../verbs/gc.ts";
import type { OpenStore } from "../verbs/open-store.ts";
import { retireEarlier } from "../verbs/repeat.ts";
import { status } from "../verbs/status.ts";

const NSFS_MAGIC = 0x6e736673;

const isNamespace = (path: string): boolean =>
  unless(["ENOENT", "ENOTDIR", "ESRCH"], () => statfsSync(path))?.type === NSFS_MAGIC;

/** Liveness by the container's namespace, the only evidence when another plugin owns the interface. */
const namespaceLiveness: Liveness = {
  list: () => [],
  isDead(_key, details) {
    const netns = details()?.netns;
    return netns !== undefined && !isNamespace(netns);
  },
  dismantle() {},
};

const open: OpenStore = ({ input }) => {
  const network = readNetwork(input, field(input, "ipam"));
  return { network, store: new AddressStore(network, namespaceLiveness) };
};

/** `"ipam": { "type": "podwire-ipam" }`: addresses alone, for a plugin that makes the interface. */
export const ipam: Role = {
  async ADD(call) {
    const { cniVersion, input, environment } = call;
    const { containerId, ifname } = readAttachment(environment);
    const path = readNamespacePath(environment);
    const groups = readRanges(input);
    const routes = readRoutes(input);
    const request = readAddressRequest(input, readArguments(environment));
    const { network, store } = open(call);
    const key = podLinkName(network.name, containerId, ifname);
    // Record only a real namespace: some callers pass a placeholder, whose later absence would prove nothing.
    const netns = isNamespace(path) ? path : undefined;
    const picks = await allocate(store, {
      key,
      details: { containerId, ifname, netns, pod: request.pod, since: new Date().toISOString() },
      candidates(transaction) {
        if (transaction.entries.allocations.has(key)) retireEarlier(store, transaction, key);
        return fixedCandidates(groups, request);
      },
      use: (chosen) => chosen,
    });
    const ips = picks.map(({ address, range }) => {
      return { address, length: range.subnet.length, gateway: range.gateway };
    });
    return formatResult(cniVersion, { interfaces: [], ips, routes });
  },
  async CHECK(call) {
    await checkAllocation(call, open);
  },
  DEL: (call) => del(call, open),
  GC: (call) => gc(call, open),
  STATUS(call) {
    readRanges(call.input);
    return status(call, open, false);
  },
};
