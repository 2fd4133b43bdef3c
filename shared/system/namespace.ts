import { closeSync, openSync } from "node:fs";
import { setns } from "./libc.ts";

const CLONE_NEWNET = 0x40000000;

export const OWN_NAMESPACE = "/proc/thread-self/ns/net";

/** Runs `action`, which must not yield, with this thread in another network namespace. Sockets that it opens stay there. */
export function inNamespace<T>(fd: number, action: () => T): T {
  const home = openSync(OWN_NAMESPACE, "r");
  try {
    setns(fd, CLONE_NEWNET);
    try {
      return action();
    } finally {
      setns(home, CLONE_NEWNET);
    }
  } finally {
    closeSync(home);
  }
}
