// What both daemons share: informers, the reconcile loop, leader election, Events and HTTP. It imports store and api.

import { Registry } from "prom-client";
import type { Store } from "../store/index.ts";
import type { StoreOptions } from "../store/options.ts";
import { createRecorder, type Recorder } from "./events.ts";
import { createLog, type Logger } from "./log.ts";
import { openStore } from "./open-store.ts";

export interface Daemon {
  store: Store;
  log: Logger;
  recorder: Recorder;
  registry: Registry;
}

/** `component` names the daemon in its Events. The caller closes the store. */
export async function openDaemon(
  component: string,
  settings: StoreOptions & { store: string; logLevel: string },
): Promise<Daemon> {
  const log = createLog(settings.logLevel);
  const store = await openStore(settings.store, settings);
  return { store, log, recorder: createRecorder(store, component, log), registry: new Registry() };
}
