import { closeSync, constants, fstatSync, openSync, statSync } from "node:fs";
import { listAddresses } from "@podwire/shared/netlink/address";
import { Netlink, withNetlink } from "@podwire/shared/netlink/socket";
import { hasCode, unless } from "@podwire/shared/system/libc";
import { inNamespace, OWN_NAMESPACE } from "@podwire/shared/system/namespace";
import { CniError, CODE } from "../protocol/errors.ts";

/** A pod's network namespace, open until the plugin exits. */
export interface PodNamespace {
  path: string;
  fd: number;
  netlink: Netlink;
}

// Without O_NONBLOCK, a path to a pipe would hang.
const open = (path: string): number => openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);

/** The addresses in use in the namespace at `path`: none, if there is no such namespace. */
export function addressesIn(path: string): string[] {
  return (visitNamespace(path, listAddresses) ?? []).map(({ address }) => address.toString());
}

/** Runs `action` with a netlink socket in the namespace at `path`. Undefined if there is no such namespace. */
export function visitNamespace<T>(path: string, action: (netlink: Netlink) => T): T | undefined {
  return unless(["ENOENT", "ENOTDIR", "ESRCH", "EINVAL"], () => {
    const fd = open(path);
    try {
      return inNamespace(fd, () => withNetlink(action));
    } finally {
      closeSync(fd);
    }
  });
}

export function openPodNamespace(path: string): PodNamespace {
  const refuse = (why: string): CniError =>
    new CniError(
      CODE.badNamespace,
      `CNI_NETNS ${path.slice(0, 200)} ${why}`,
      "Give the path of the container's network namespace.",
    );
  try {
    const fd = open(path);
    const [given, own] = [fstatSync(fd), statSync(OWN_NAMESPACE)];
    if (given.dev !== own.dev || given.ino !== own.ino)
      return { path, fd, netlink: inNamespace(fd, () => new Netlink()) };
    closeSync(fd);
    throw refuse("is the host's own network namespace");
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ESRCH", "ENAMETOOLONG", "ELOOP")) throw refuse("does not exist");
    if (hasCode(error, "EINVAL", "ENXIO")) throw refuse("is not a network namespace");
    throw error;
  }
}
