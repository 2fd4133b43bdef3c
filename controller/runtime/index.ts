// What both daemons share: informers, the reconcile loop, leader election, Events and HTTP. It imports store and api.

import { Gauge, Registry } from "prom-client";
import { VERSION } from "../api/version.ts";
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
  log.info({ version: VERSION }, `${component} ${VERSION} starts`);
  const registry = new Registry();
  new Gauge({
    name: "podwire_build_info",
    help: "Always 1. The labels name the release.",
    labelNames: ["version", "node_version"],
    registers: [registry],
  }).set({ version: VERSION, node_version: process.versions.node }, 1);
  return { store, log, recorder: createRecorder(store, component, log), registry };
}
