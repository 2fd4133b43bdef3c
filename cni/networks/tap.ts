// A TAP in the attachment's namespace, cross-connected to the veth there. To the host it is a veth like any other.
import { closeSync, openSync } from "node:fs";
import { deleteLink, getLink, type Link, listLinks, setLink } from "@podwire/shared/netlink/link";
import { redirectIngress } from "@podwire/shared/netlink/traffic-control";
import { ioctl, unless } from "@podwire/shared/system/libc";
import { inNamespace } from "@podwire/shared/system/namespace";
import { applySysctls, NET_SYSCTLS } from "@podwire/shared/system/sysctl";
import { type PodNamespace, visitNamespace } from "../wiring/pod-namespace.ts";
import { hostSysctls } from "./host-end.ts";

const TUNSETIFF = 0x400454ca;
const TUNSETPERSIST = 0x400454cb;
const IFF_TAP = 0x0002;
const IFF_NO_PI = 0x1000;
const IFF_TUN_EXCL = 0x8000;
const IFNAMSIZ = 16;
const IFREQ_BYTES = 40;

const tagOf = (key: string): string => `podwire/1 tap=${key}`;

export const isTapOf = ({ alias }: Link, key: string): boolean => alias?.startsWith(`${tagOf(key)} `) === true;

/** Creates the TAP. `key` names the veth's end in the namespace. `settings` go in the TAP's alias, for its user. */
export function addTap(pod: PodNamespace, tap: { name: string; key: string; mtu: number; settings: string }): void {
  const { name, key, mtu, settings } = tap;
  inNamespace(pod.fd, () => {
    const request = Buffer.alloc(IFREQ_BYTES);
    request.write(name, 0, IFNAMSIZ - 1);
    request.writeUInt16LE(IFF_TAP | IFF_NO_PI | IFF_TUN_EXCL, IFNAMSIZ);
    const fd = openSync("/dev/net/tun", "r+");
    try {
      ioctl(fd, TUNSETIFF, request);
      // Keep the namespace's own IP stack off both links.
      applySysctls(NET_SYSCTLS, { ...hostSysctls(name, []), ...hostSysctls(key, []) });
      const [outer, inner] = [getLink(pod.netlink, key).index, getLink(pod.netlink, name).index];
      pod.netlink.run(
        ...redirectIngress(outer, inner),
        ...redirectIngress(inner, outer),
        setLink(name, { mtu, up: true, alias: `${tagOf(key)} ${settings}` }),
      );
      // Make it persistent last, so that an earlier failure or kill leaves no TAP. Any argument but 0 means yes.
      ioctl(fd, TUNSETPERSIST, request);
    } finally {
      closeSync(fd);
    }
  });
}

/** Removes an attachment's TAP and returns its name, or nothing if the namespace is gone or there is no TAP. */
export function removeTap(namespace: string, key: string): string[] {
  const removed = visitNamespace(namespace, (pod) => {
    const names = listLinks(pod).flatMap((link) => (isTapOf(link, key) ? link.name : []));
    unless(["ENODEV"], () => pod.run(...names.map(deleteLink)));
    return names;
  });
  return removed ?? [];
}
