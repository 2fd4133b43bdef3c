import { closeSync, constants, fstatSync, openSync, statSync } from "node:fs";
import { Netlink } from "@podwire/shared/netlink/socket";
import { hasCode } from "@podwire/shared/system/libc";
import { inNamespace, OWN_NAMESPACE } from "@podwire/shared/system/namespace";
import { CniError, CODE } from "../protocol/errors.ts";

/** A pod's network namespace, open until the plugin exits. */
export interface PodNamespace {
  path: string;
  fd: number;
  netlink: Netlink;
}

export function openPodNamespace(path: string): PodNamespace {
  const refuse = (why: string): CniError =>
    new CniError(CODE.badNamespace, `CNI_NETNS ${path} ${why}`, "Give the path of the container's network namespace.");
  try {
    // Without O_NONBLOCK, a path to a pipe would hang.
    const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const [given, own] = [fstatSync(fd), statSync(OWN_NAMESPACE)];
    if (given.dev !== own.dev || given.ino !== own.ino)
      return { path, fd, netlink: inNamespace(fd, () => new Netlink()) };
    closeSync(fd);
    throw refuse("is the host's own network namespace");
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR", "ESRCH", "ENAMETOOLONG")) throw refuse("does not exist");
    if (hasCode(error, "EINVAL", "ENXIO")) throw refuse("is not a network namespace");
    throw error;
  }
}
