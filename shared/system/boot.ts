import { closeSync, readFileSync, statSync } from "node:fs";
import { mountDetached, unless } from "./libc.ts";

const RANDOM = "sys/kernel/random";

/**
 * The kernel's id for this boot. LXC and systemd-nspawn cover it with one of their own, which a pod's /proc does not
 * show, so that is looked past. Where no new /proc may be mounted, no pod has one either.
 */
export function bootId(): string {
  const read = (proc: string): string => readFileSync(`${proc}/${RANDOM}/boot_id`, "utf8").trim();
  const isCovered = statSync(`/proc/${RANDOM}/boot_id`).dev !== statSync(`/proc/${RANDOM}`).dev;
  const fd = isCovered ? unless(["EPERM", "EACCES", "ENOSYS"], () => mountDetached("proc")) : undefined;
  if (fd === undefined) return read("/proc");
  try {
    return read(`/proc/self/fd/${fd}`);
  } finally {
    closeSync(fd);
  }
}
