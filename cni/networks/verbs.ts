// The plugin's verbs, for the networks that come with a pod's default one and for a config that names one network.

import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { listAddresses } from "@podwire/shared/netlink/address";
import { findLink, listLinks } from "@podwire/shared/netlink/link";
import { Netlink } from "@podwire/shared/netlink/socket";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Call, Role } from "../protocol/call.ts";
import { readNetwork, refuseForeignKeys } from "../protocol/config.ts";
import { readArguments, readAttachment, readNamespacePath } from "../protocol/environment.ts";
import { CniError, CODE } from "../protocol/errors.ts";
import { badConfig, field, validate } from "../protocol/input.ts";
import { formatResult, readDns, readPreviousResult } from "../protocol/result.ts";
import { annotationOf, readAddressRequest } from "../protocol/runtime-config.ts";
import type { Details } from "../store/record.ts";
import { drifted } from "../verbs/check.ts";
import { findGarbage, finishAll, readValidAttachments } from "../verbs/gc.ts";
import { openPodNamespace } from "../wiring/pod-namespace.ts";
import { readNetworksConfig } from "./config.ts";
import { type JoinContext, join, requestBlocks } from "./join.ts";
import { awaitAdmission, NETWORK_NAME, type NetworkRequest, parseAnnotation } from "./requests.ts";
import { keyOf, type Owner, openNetworkStore, release, storedNetworks } from "./store.ts";
import { isTapOf } from "./tap.ts";

/**
 * Adds secondary networks to `base`, the default network. Only its result is returned, so they never become pod IPs.
 */
export function beside(base: Role): Role {
  const annotated = ({ input }: Call): NetworkRequest[] =>
    parseAnnotation(annotationOf(input, ANNOTATION.networks) ?? "");
  return {
    async ADD(call) {
      const { stateDir } = readNetwork(call.input, call.input);
      const requests = await awaitAdmission(stateDir, annotated(call), podOf(call), true);
      const result = await base.ADD(call);
      if (requests.length === 0) return result;
      try {
        const context = joinContextOf(call, false);
        if (requests.length > 1) await requestBlocks(context, requests);
        // Requests that name an interface go first, so that no generated name takes theirs.
        for (const request of requests.toSorted((a, b) => Number(!a.ifname) - Number(!b.ifname)))
          await join(context, request);
      } catch (error) {
        await this.DEL(call).catch((failure: unknown) => call.warn(`cannot roll back: ${messageOf(failure)}`));
        throw error;
      }
      return result;
    },
    DEL: (call) => base.DEL(call).then(() => del(call, false)),
    CHECK: (call) => base.CHECK(call).then(() => check(call, false, annotated(call))),
    GC: (call) => base.GC(call).finally(() => gc(call, false)),
    STATUS: base.STATUS,
  };
}

/** `"network": NAME`, as Multus calls a plugin for one more interface. */
export const alone: Role = {
  async ADD(call) {
    const { cniVersion, input, environment } = call;
    const request = { ...configured(call), ifname: readAttachment(environment).ifname };
    const [previous, dns, context] = [readPreviousResult(input), readDns(input), joinContextOf(call, true)];
    refuseForeignKeys(input);
    if (field(input, "subnets") || readAddressRequest(input, readArguments(environment)).addresses.length > 0) {
      throw badConfig(
        `network ${request.network} chooses the addresses`,
        'Remove "subnets" and any requested address.',
      );
    }
    const [admitted] = await awaitAdmission(context.stateDir, [request], context.pod, false);
    return admitted && formatResult(cniVersion, await join(context, admitted), previous, dns);
  },
  DEL: (call) => del(call, true),
  CHECK: (call) => check(call, true, [configured(call)]),
  GC: (call) => gc(call, true),
  async STATUS(call) {
    const { network } = configured(call);
    const known = readNetworksConfig(readNetwork(call.input, call.input).stateDir)?.networks.find(
      ({ name }) => name === network,
    );
    if (known?.terms) return undefined;
    const message = `network ${network} ${known?.closed ?? "does not exist"}`;
    throw new CniError(CODE.unavailable, message, "See podwire get networks.");
  },
};

function configured({ input }: Call): NetworkRequest {
  const network = validate(z.string(), field(input, "network"), "network").trim().toLowerCase();
  if (!NETWORK_NAME.test(network)) throw badConfig(`network: ${JSON.stringify(network.slice(0, 80))} is not a name`);
  return { network, tap: validate(z.boolean(), field(input, "tap") ?? false, "tap") };
}

const podOf = ({ input, environment }: Call): JoinContext["pod"] =>
  readAddressRequest(input, readArguments(environment)).pod;

/** The call's owner of attachments. `named` says that the call is for the attachment itself, not the pod's default. */
function ownerOf({ input, environment }: Call, named: boolean): Owner {
  const { containerId, ifname } = readAttachment(environment);
  return { config: readNetwork(input, input).name, containerId, ifname: named ? ifname : "" };
}

function joinContextOf(call: Call, named: boolean): JoinContext {
  const { stateDir } = readNetwork(call.input, call.input);
  const namespace = openPodNamespace(readNamespacePath(call.environment));
  return { stateDir, host: new Netlink(), namespace, owner: ownerOf(call, named), pod: podOf(call) };
}

function storesOf({ input }: Call, host: Netlink) {
  const { stateDir } = readNetwork(input, input);
  return storedNetworks(stateDir).map((network) => ({ network, store: openNetworkStore(stateDir, network, host) }));
}

async function del(call: Call, named: boolean): Promise<undefined> {
  const owner = ownerOf(call, named);
  const stores = storesOf(call, new Netlink());
  await finishAll(
    stores.map(
      ({ network, store }) =>
        () =>
          release(store, keyOf(network, owner), call.environment.CNI_NETNS),
    ),
  );
}

async function check(call: Call, named: boolean, requests: NetworkRequest[]): Promise<undefined> {
  const { host, namespace, owner } = joinContextOf(call, named);
  const found: string[] = [];
  for (const { network, store } of storesOf(call, host)) {
    const key = keyOf(network, owner);
    const addresses = store.peek().allocations.get(key);
    if (!addresses) continue;
    found.push(network);
    const hostEnd = findLink(host, key);
    if (!hostEnd?.up) throw drifted(`the host's link ${key} to network ${network} is ${hostEnd ? "down" : "gone"}`);
    if (listLinks(namespace.netlink).some((link) => isTapOf(link, key))) continue;
    const held = listAddresses(namespace.netlink).map(({ address }) => String(address));
    const lost = addresses.find((address) => !held.includes(address));
    if (lost) throw drifted(`the pod has lost its address ${lost} in network ${network}`);
  }
  const absent = requests.find(({ network }) => !found.includes(network));
  if (absent) throw drifted(`the pod is not in network ${absent.network}`);
}

async function gc(call: Call, named: boolean): Promise<undefined> {
  const config = readNetwork(call.input, call.input).name;
  const valid = readValidAttachments(call);
  const jobs = storesOf(call, new Netlink()).map(({ network, store }) => {
    const keyFor = (containerId = "", ifname = ""): string =>
      keyOf(network, { config, containerId, ifname: named ? ifname : "" });
    const kept = new Set(valid?.map(({ containerID, ifname }) => keyFor(containerID, ifname)));
    // Match only this config's attachments: a store also holds other owners', which the runtime's list does not cover.
    const isUnlisted = (key: string, details: Details | undefined): boolean =>
      !kept.has(key) && key === keyFor(details?.containerId, details?.ifname);
    return async () => {
      const stale = (await store.ifStored((transaction) => findGarbage(transaction, valid && isUnlisted))) ?? [];
      await finishAll(stale.map((key) => () => release(store, key)));
    };
  });
  await finishAll(jobs);
}
