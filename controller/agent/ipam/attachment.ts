import {
  AddressStore,
  type Allocation,
  type Details,
  readAllocations,
  type Transaction,
  vethLiveness,
} from "@podwire/cni";
import { Address } from "@podwire/shared/ip";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { DesiredState } from "../kernel/desired-state.ts";

/** The name of the network in the config that the agent writes. */
export const NETWORK = "podwire";

/** One of the node's pods. */
export interface Attachment {
  /** The name of its host veth. */
  key: string;
  addresses: Address[];
  details: Details;
}

export function openAddressStore(stateDir: string, netlink: Netlink, warn: (message: string) => void): AddressStore {
  return new AddressStore({ name: NETWORK, stateDir }, vethLiveness(netlink, NETWORK, warn));
}

export function attachmentOf({ key, addresses, details }: Allocation): Attachment {
  return { key, addresses: addresses.flatMap((text) => Address.tryParse(text) ?? []), details };
}

export function listAttachments(transaction: Transaction): Attachment[] {
  return Array.from(transaction.entries.allocations, ([key, addresses]) =>
    attachmentOf({ key, addresses, details: transaction.detailsOf(key) ?? {} }),
  );
}

/** The default network's attachments, read with no lock, for CLI commands. */
export function attachmentsIn(stateDir: string): Attachment[] {
  return (readAllocations(stateDir, false)?.all ?? []).filter(({ network }) => network === NETWORK).map(attachmentOf);
}

export function describeAttachment({ key, addresses, details: { pod } }: Attachment): string {
  return `${addresses.join(",")} (${pod ? `pod ${pod.namespace}/${pod.name}` : key})`;
}

/** What the host's end of an attachment needs. */
export function podLinkOf({
  key: name,
  addresses,
  details,
}: Attachment): NonNullable<DesiredState["podLinks"]>[number] {
  return { name, families: addresses.map(({ family }) => family), routesLocalnet: Boolean(details.ports?.length) };
}
