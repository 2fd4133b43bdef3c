import { podLinkName } from "@podwire/shared/contracts/marks";
import { Address } from "@podwire/shared/ip";
import { Netlink } from "@podwire/shared/netlink/socket";
import type { Call } from "../protocol/call.ts";
import { readAttachment, readNamespacePath } from "../protocol/environment.ts";
import { CniError, CODE } from "../protocol/errors.ts";
import { readPreviousResult } from "../protocol/result.ts";
import { findDrift } from "../wiring/inspect.ts";
import { openPodNamespace } from "../wiring/pod-namespace.ts";
import { type OpenStore, openVethStore } from "./open-store.ts";

export async function check(call: Call): Promise<undefined> {
  const pod = openPodNamespace(readNamespacePath(call.environment));
  const { key, ifname, addresses } = await checkAllocation(call, openVethStore);
  const drift = findDrift(new Netlink(), pod.netlink, { hostName: key, podName: ifname, addresses });
  if (drift) throw drifted(drift);
}

/** Checks that the store holds the addresses that the runtime was told. */
export async function checkAllocation(
  call: Call,
  open: OpenStore,
): Promise<{ key: string; ifname: string; addresses: string[] }> {
  const { containerId, ifname } = readAttachment(call.environment);
  const { network, store } = open(call);
  const told = readPreviousResult(call.input)?.ips?.map(({ address }) => Address.tryParse(address.split("/")[0] ?? ""));
  const key = podLinkName(network.name, containerId, ifname);
  const addresses = await store.transaction((transaction) => {
    if (!transaction.entries.allocations.has(key)) transaction.recover();
    return transaction.entries.allocations.get(key);
  });
  if (!addresses) {
    throw new CniError(CODE.unknownContainer, `${ifname} of container ${containerId} has no address`, "Send ADD.");
  }
  const untold = told && addresses.find((address) => !told.some((other) => other?.toString() === address));
  if (untold) throw drifted(`the attachment holds ${untold}, which prevResult does not list`);
  return { key, ifname, addresses };
}

export const drifted = (what: string): CniError => new CniError(CODE.drifted, what, "Start the container again.");
