// From what the user typed to the two ends of a connection.
import { Address, type Family } from "@podwire/shared/ip";
import { messageOf } from "@podwire/shared/system/text";
import { keyOf } from "../../api/object.ts";
import type { Pod } from "../../api/pod.ts";
import type { End } from "../../api/policy/judge.ts";
import { UsageError } from "../../config/usage-error.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import type { PolicySnapshot } from "./snapshot.ts";

export interface Naming {
  from: string;
  to: string;
  namespace: string;
  family?: Family;
}

/** `node` is the pod's, or the one that has the address. */
export interface Place extends End {
  node?: string;
}

interface Candidate {
  addresses: Address[];
  pod?: Pod;
}

export function findEnds(snapshot: PolicySnapshot, naming: Naming): { from: Place; to: Place } {
  const [from, to] = [findEnd(snapshot, naming.from, naming.namespace), findEnd(snapshot, naming.to, naming.namespace)];
  if (!from.pod && !to.pod) {
    throw new UsageError("no pod has either address; name a pod as NAMESPACE/POD at one end at least");
  }
  const place = ({ pod }: Candidate, address: Address): Place => {
    return { address, pod, node: pod ? pod.node : nodeWith(snapshot, address) };
  };
  for (const source of from.addresses.filter(({ family }) => family === (naming.family ?? family))) {
    const destination = to.addresses.find(({ family }) => family === source.family);
    if (destination) return { from: place(from, source), to: place(to, destination) };
  }
  const wanted = naming.family ? `both need an IPv${naming.family} address` : "they share no address family";
  throw new UsageError(`one end has ${from.addresses.join(",")} and the other ${to.addresses.join(",")}; ${wanted}`);
}

export const podKeyOf = (text: string, namespace: string): string =>
  text.includes("/") ? text.replace(/^pods?\/(?=.*\/)/, "") : `${namespace.trim().toLowerCase()}/${text}`;

export function findEnd(snapshot: PolicySnapshot, typed: string, namespace: string): Candidate {
  const text = typed.trim().toLowerCase();
  if (text.includes(":") || /^[\d.]+\.\d+(\/\d+)?$/.test(text)) return atAddress(snapshot, parseAddress(text));
  const key = podKeyOf(text, namespace);
  if (!snapshot.pods.has(key)) throw new UsageError(`there is no pod ${key}; give NAMESPACE/POD or an address`);
  const pod = snapshot.pods.get(key);
  if (!pod)
    throw new UsageError(`pod ${key} has ended, or is on its node's network; for that, give the node's address`);
  if (pod.addresses.length === 0) throw new Unanswered(`pod ${keyOf(pod)} has no address yet; ask again once it runs`);
  return { pod, addresses: pod.addresses.map((address) => Address.parse(address)) };
}

function parseAddress(text: string): Address {
  try {
    const address = Address.parse(text);
    if (address.isMapped || address.zone) throw new Error(`write ${text} as a plain IPv4 or IPv6 address`);
    return address;
  } catch (cause) {
    throw new UsageError(messageOf(cause), { cause });
  }
}

function atAddress({ owners, blocks, serviceRanges }: PolicySnapshot, address: Address): Candidate {
  if (serviceRanges.some((range) => range.contains(address))) {
    throw new UsageError(`${address} is a Service's address, but no Service has it, or it is the source; name a pod`);
  }
  const pod = owners.get(address.toString());
  const block = blocks.find(({ cidr }) => cidr.contains(address));
  if (block && !pod)
    throw new Unanswered(`${address} is in block ${block.cidr}, and no one pod lists it; see podwire whois ${address}`);
  return { addresses: [address], pod };
}

function nodeWith({ blocks }: PolicySnapshot, address: Address): string | undefined {
  return blocks.find(({ peer }) => peer?.addresses.some((own) => own.address.equals(address)))?.node;
}
