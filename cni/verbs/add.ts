import { heldIn, POLICY_TABLE } from "@podwire/shared/contracts/leases";
import { POD_GROUP, podGroup, podLinkName } from "@podwire/shared/contracts/marks";
import type { Address } from "@podwire/shared/ip";
import { hasLink } from "@podwire/shared/netlink/link";
import { isTableActive } from "@podwire/shared/netlink/nftables";
import { NETLINK_NETFILTER, Netlink, withNetlink } from "@podwire/shared/netlink/socket";
import { applySysctls, forwardingChanges, NET_SYSCTLS } from "@podwire/shared/system/sysctl";
import { allocate } from "../addresses/allocate.ts";
import { AWAITING_POLICY, byFamily, fixedCandidates, leasedCandidates } from "../addresses/candidates.ts";
import type { Call } from "../protocol/call.ts";
import { readMtu, readNetwork, readSubnets, refuseForeignKeys } from "../protocol/config.ts";
import { readArguments, readAttachment, readNamespacePath } from "../protocol/environment.ts";
import { CniError, CODE } from "../protocol/errors.ts";
import { formatResult, readDns, readPreviousResult } from "../protocol/result.ts";
import { readAddressRequest, readBandwidth, readPortMappings } from "../protocol/runtime-config.ts";
import { AddressStore } from "../store/store.ts";
import { formatAlias } from "../wiring/alias.ts";
import { attach } from "../wiring/attach.ts";
import { limitBandwidth } from "../wiring/bandwidth.ts";
import { conflictFinder } from "../wiring/conflicts.ts";
import { vethLiveness } from "../wiring/liveness.ts";
import { openPodNamespace } from "../wiring/pod-namespace.ts";
import { retireEarlier } from "./repeat.ts";

/** CNI ADD: allocates a pod's addresses and connects it to the host with a routed veth. */
export async function add({ cniVersion, input, environment, warn }: Call): Promise<object> {
  // 1. Read and validate all input, so that bad input changes nothing.
  const { containerId, ifname } = readAttachment(environment);
  const netns = readNamespacePath(environment);
  const network = readNetwork(input, input);
  const subnets = readSubnets(input);
  const mtu = readMtu(input, subnets);
  const request = readAddressRequest(input, readArguments(environment));
  const ports = readPortMappings(input);
  const bandwidth = readBandwidth(input);
  const previous = readPreviousResult(input);
  const dns = readDns(input);
  refuseForeignKeys(input);

  // 2. Open the pod's namespace and the address store.
  const pod = openPodNamespace(netns);
  const host = new Netlink();
  if (hasLink(pod.netlink, ifname)) {
    throw new CniError(CODE.interfaceExists, `the container already has an interface ${ifname}`, "Send DEL first.");
  }
  const store = new AddressStore(network, vethLiveness(host, network.name, warn));
  const key = podLinkName(network.name, containerId, ifname);
  const details = { containerId, ifname, netns, pod: request.pod, ports, since: new Date().toISOString() };

  let group: number | undefined;
  let sources: Address[] = [];
  const outcome = await allocate(store, {
    key,
    details,
    // 3. Under the store's lock, list the addresses that the pod may get. `allocate` picks from them.
    candidates(transaction) {
      // Recover a lost record first, or a rollback would delete a live pod's veth.
      if (hasLink(host, key)) transaction.recover();
      if (transaction.entries.allocations.has(key)) retireEarlier(store, transaction, key);
      if (subnets) return fixedCandidates(byFamily(subnets), request);
      const leases = transaction.readLeases();
      sources = leases?.sources ?? [];
      // The link group isolates a pod that a policy may concern, from its first packet.
      group = podGroup(heldIn(leases?.held, request.pod?.namespace));
      return group === POD_GROUP || isPolicyLoaded() ? leasedCandidates(leases, request) : AWAITING_POLICY;
    },
    isInUse: conflictFinder(host),
    // 4. Create the veth with its addresses and routes, then set bandwidth limits and forwarding. A failure rolls back.
    use(picks) {
      const addresses = picks.map(({ address }) => address);
      const alias = formatAlias(network.name, addresses.map(String), details);
      const routesLocalnet = Boolean(ports?.length) && !subnets;
      const veth = { hostName: key, podName: ifname, alias, mtu, group, routesLocalnet, picks, sources };
      const { outcome, hostIndex } = attach(host, pod, veth);
      limitBandwidth(host, { name: key, index: hostIndex, mtu }, bandwidth);
      const families = addresses.map(({ family }) => family);
      if (subnets) applySysctls(NET_SYSCTLS, forwardingChanges(NET_SYSCTLS, families));
      return outcome;
    },
  });

  // 5. Return the CNI result.
  return formatResult(cniVersion, outcome, previous, dns);
}

/** Whether the nftables policy table is active. Without it, a link group isolates nothing. */
function isPolicyLoaded(): boolean {
  return withNetlink((netfilter) => isTableActive(netfilter, POLICY_TABLE), NETLINK_NETFILTER);
}
