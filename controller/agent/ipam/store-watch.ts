import { type FSWatcher, statSync, watch } from "node:fs";
import { unless } from "@podwire/shared/system/libc";

/** Watches a directory of the address stores for the plugin's changes, by inotify and by polling. */
export class StoreWatch {
  readonly #directory: string;
  readonly #onChange: () => void;
  #watcher: FSWatcher | undefined;
  #seen: bigint | undefined;

  constructor(directory: string, onChange: () => void) {
    this.#directory = directory;
    this.#onChange = onChange;
  }

  /**
   * Restarts the watch, since the directory may be a new one. Call it before reading, or after it under the store's
   * lock.
   */
  renew(): void {
    this.#seen = this.#modified();
    const old = this.#watcher;
    // Busy nodes do run out of inotify instances. `poll` then does the work, a little later.
    this.#watcher = unless(["EMFILE", "ENOSPC", "ENOENT"], () => watch(this.#directory, this.#onChange));
    this.#watcher?.on("error", this.#onChange);
    old?.close();
  }

  poll(): void {
    const modified = this.#modified();
    if (modified !== this.#seen) this.#onChange();
    this.#seen = modified;
  }

  close(): void {
    this.#watcher?.close();
  }

  #modified(): bigint | undefined {
    return unless(["ENOENT", "ENOTDIR", "EIO"], () => statSync(this.#directory, { bigint: true }).mtimeNs);
  }
}
