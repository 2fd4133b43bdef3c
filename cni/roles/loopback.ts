import { listAddresses } from "@podwire/shared/netlink/address";
import { getLink, setLink } from "@podwire/shared/netlink/link";
import type { Role } from "../protocol/call.ts";
import { readNamespacePath } from "../protocol/environment.ts";
import { formatResult, readPreviousResult } from "../protocol/result.ts";
import { drifted } from "../verbs/check.ts";
import { openPodNamespace } from "../wiring/pod-namespace.ts";

const noop = async (): Promise<undefined> => undefined;

/** `"type": "loopback"`, which containerd calls for every pod, for hosts that have no such plugin. */
export const loopback: Role = {
  async ADD({ cniVersion, input, environment }) {
    const previous = readPreviousResult(input);
    const { netlink, path } = openPodNamespace(readNamespacePath(environment));
    netlink.run(setLink("lo", { up: true }));
    // In a chain, return prevResult as it is, or the runtime would take the loopback addresses for the pod's.
    if (previous) return { ...previous, cniVersion };
    const { index, mac, mtu } = getLink(netlink, "lo");
    const ips = listAddresses(netlink)
      .filter(({ link }) => link === index)
      .map(({ address, prefix }) => ({ address, length: prefix.length, link: 0 }));
    return formatResult(cniVersion, { interfaces: [{ name: "lo", mac, mtu, sandbox: path }], ips, routes: [] });
  },
  async CHECK({ environment }) {
    const { netlink } = openPodNamespace(readNamespacePath(environment));
    if (!getLink(netlink, "lo").up) throw drifted("the pod's loopback link is down");
  },
  // Nothing to clean up: the link goes with its namespace.
  DEL: noop,
  GC: noop,
  STATUS: noop,
};
