import { mkdtempDisposableSync } from "node:fs";
import { constants } from "node:os";

/** A temporary folder that also goes if the build is interrupted, since it grows to about a gigabyte. */
export function workFolder(prefix: string): Disposable & { path: string } {
  const folder = mkdtempDisposableSync(prefix);
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.on(signal, () => {
      folder.remove();
      process.exit(128 + constants.signals[signal]);
    });
  }
  return folder;
}
