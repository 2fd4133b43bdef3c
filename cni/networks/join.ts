import { type Address, Prefix } from "@podwire/shared/ip";
import { hasLink } from "@podwire/shared/netlink/link";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { allocate } from "../addresses/allocate.ts";
import { groupOf } from "../addresses/candidates.ts";
import type { Candidates, Group } from "../addresses/choose.ts";
import { CniError, CODE } from "../protocol/errors.ts";
import type { Outcome } from "../protocol/result.ts";
import type { Pod } from "../store/record.ts";
import type { Transaction } from "../store/store.ts";
import { retireEarlier } from "../verbs/repeat.ts";
import type { PodNamespace } from "../wiring/pod-namespace.ts";
import { type NetworkConfig, readNetworksConfig } from "./config.ts";
import type { Admitted } from "./requests.ts";
import { aliasFor, keyOf, type Owner, openNetworkStore } from "./store.ts";
import { removeTap } from "./tap.ts";
import { wire } from "./wiring.ts";

export interface JoinContext {
  stateDir: string;
  host: Netlink;
  namespace: PodNamespace;
  owner: Owner;
  pod?: Pod;
}

/** No block yet. The agent requests one once it sees that an attachment is waiting. */
const AWAITED: Group[] = [{ ranges: [], canGrow: true }];

/**
 * Requests the blocks of several networks at once, so that their joins do not each wait for the agent and the
 * controller in turn. A wire's end is not requested early, since it is kept only while its call renews the request.
 */
export async function requestBlocks({ stateDir, host, owner }: JoinContext, requests: Admitted[]): Promise<void> {
  for (const { network, terms } of requests.filter((request) => request.terms.type !== "wire")) {
    await openNetworkStore(stateDir, network, host).transaction((transaction) => {
      if (!isOpen(terms, transaction)) transaction.startWaiting(keyOf(network, owner), terms.pool);
    });
  }
}

/** Makes one attachment, or leaves nothing of it. */
export async function join(
  { stateDir, host, namespace, owner, pod }: JoinContext,
  request: Admitted,
): Promise<Outcome> {
  const { network, terms } = request;
  const key = keyOf(network, owner);
  const ifname = request.ifname ?? freeName(namespace);
  if (hasLink(namespace.netlink, ifname)) {
    const message = `network ${network} cannot be ${ifname}: the namespace already has an interface of that name`;
    throw new CniError(CODE.interfaceExists, message, "Choose another name.");
  }
  const store = openNetworkStore(stateDir, network, host);
  const details = {
    containerId: owner.containerId,
    ifname,
    netns: namespace.path,
    pod,
    since: new Date().toISOString(),
  };
  return allocate(store, {
    key,
    details,
    candidates(transaction) {
      // Reread the config: the agent may have failed to set the network up while this call waited.
      const { closed, terms: latest } =
        readNetworksConfig(stateDir)?.networks.find(({ name }) => name === network) ?? {};
      if (closed) throw new CniError(CODE.tryAgain, `network ${network} ${closed}`, "See podwire get networks.");
      // Recover lost records first: unlike a routing table, a bridge does not refuse a duplicate address.
      transaction.recover();
      if (transaction.entries.allocations.has(key)) retireEarlier(store, transaction, key);
      const { groups, ...rest } =
        terms.type === "wire" ? endFor(key, request, latest?.ends ?? [], transaction) : blocksFor(request, transaction);
      return { sources: [{ pool: terms.pool, groups }], required: [], ...rest };
    },
    use(picks) {
      const addresses = picks.map(({ address }) => address);
      const alias = aliasFor(network, addresses.map(String), details);
      try {
        return wire(host, namespace, { ...request, key, ifname, alias, addresses });
      } catch (error) {
        removeTap(namespace.path, key);
        throw error;
      }
    },
  });
}

type Offer = Pick<Candidates, "cooldownMs" | "shortage"> & { groups: Group[] };

/** Whether the network accepts attachments. The agent opens it once its devices exist, and closes it before they go. */
function isOpen({ pool }: NetworkConfig, transaction: Transaction): boolean {
  return transaction.readLeases()?.pools.some(({ name }) => name === pool) === true;
}

function blocksFor({ network, terms }: Admitted, transaction: Transaction): Offer {
  const leases = transaction.readLeases();
  const pool = leases?.pools.find(({ name }) => name === terms.pool);
  return {
    groups: pool?.families.map((family) => groupOf(pool, family)) ?? AWAITED,
    cooldownMs: leases?.cooldownMs ?? 0,
    shortage: {
      message: `no free address on this node in network ${network}`,
      details: `See podwire get pool ${terms.pool}, and check the podwire agent and controller.`,
    },
  };
}

function endFor(
  key: string,
  { network, terms }: Admitted,
  ends: NetworkConfig["ends"],
  transaction: Transaction,
): Offer {
  const only = (address: Address): Group => {
    const subnet = Prefix.of(address);
    return { ranges: [{ subnet, first: address, last: address, gateway: address.add(-1) }], canGrow: true };
  };
  const own = ends.find((end) => end.key === key);
  const nodes = ends.map(({ node }) => node).join(" and ");
  return {
    groups: own && isOpen(terms, transaction) ? own.addresses.map(only) : AWAITED,
    cooldownMs: 0,
    shortage:
      ends.length === 2 && !own
        ? { message: `wire ${network} already has its two ends, on ${nodes}`, details: "Remove one of them first." }
        : {
            message: `no end of wire ${network} was granted in time`,
            details: "Check the podwire agent and controller.",
          },
  };
}

function freeName({ netlink }: PodNamespace): string {
  let count = 1;
  while (hasLink(netlink, `net${count}`)) count++;
  return `net${count}`;
}
