import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Owns what a test makes, and undoes it in reverse order. A step that fails does not stop the others. */
export class Scope {
  #stack = new AsyncDisposableStack();

  defer(undo: () => unknown): void {
    this.#stack.defer(async () => void (await undo()));
  }

  tempDir(): string {
    const path = mkdtempSync(join(tmpdir(), "podwire-test-"));
    this.defer(() => rmSync(path, { recursive: true, force: true }));
    return path;
  }

  /** A signal that aborts when the scope closes. */
  signal(): AbortSignal {
    const controller = new AbortController();
    this.defer(() => controller.abort());
    return controller.signal;
  }

  close(): Promise<void> {
    return this.#stack.disposeAsync();
  }
}
