// The Event recorder: deduplicates warnings, and rate-limits their writes.

import { hash, randomBytes } from "node:crypto";
import { messageOf } from "@podwire/shared/system/text";
import { EVENTS } from "../api/index.ts";
import { keyOf, type StoredObject } from "../api/object.ts";
import type { Subject } from "../api/warning.ts";
import type { Store } from "../store/index.ts";
import type { Logger } from "./log.ts";

const REPEAT_MS = 30 * 60_000;
/** How soon a warning may be repeated if its Event was not written. */
const RETRY_MS = 60_000;
const MAX_REMEMBERED = 10_000;
const MAX_QUEUED = 200;
const BURST = 25;
const GAP_MS = 1000;
const MAX_MESSAGE = 1024;

export interface Recorder {
  /** Logs a warning and records it as an Event. It is safe to call on every reconcile: repeats are suppressed. */
  warn(about: Subject, reason: string, message: string): void;
  /** The same for news that is no fault: an Event of type Normal. */
  inform(about: Subject, reason: string, message: string): void;
  /** Records that a warning no longer holds. Should it come back, that is news again. */
  resolve(about: Subject, reason: string, message: string): void;
}

type EventType = "Normal" | "Warning";

export function createRecorder(store: Store, component: string, log: Logger): Recorder {
  const quietUntil = new Map<string, number>();
  let queued = 0;
  let nextSlot = Number.NEGATIVE_INFINITY;

  function suppress(key: string, ms: number): void {
    quietUntil.delete(key);
    quietUntil.set(key, performance.now() + ms);
    const [oldest] = quietUntil.keys();
    if (oldest && quietUntil.size > MAX_REMEMBERED) quietUntil.delete(oldest);
  }

  async function write(key: string, event: StoredObject): Promise<void> {
    try {
      await store.create(EVENTS, event);
    } catch (error) {
      suppress(key, RETRY_MS);
      log.warn(`cannot record an Event: ${messageOf(error)}`);
    } finally {
      queued--;
    }
  }

  function record(type: EventType, about: Subject, reason: string, message: string): void {
    const now = performance.now();
    const key = eventKey(about, reason, message);
    if (now < (quietUntil.get(key) ?? now)) return;
    log[type === "Warning" ? "warn" : "info"]({ kind: about.kind, name: keyOf(about), reason }, message);
    const isQueueFull = queued === MAX_QUEUED;
    suppress(key, isQueueFull ? RETRY_MS : REPEAT_MS);
    if (isQueueFull) return;
    queued++;
    nextSlot = Math.max(nextSlot, now - BURST * GAP_MS) + GAP_MS;
    const event = eventFor(type, about, component, reason, message);
    if (nextSlot <= now) void write(key, event);
    else setTimeout(write, nextSlot - now, key, event).unref();
  }

  function resolve(about: Subject, reason: string, message: string): void {
    const news = ["ProblemCleared", `${reason} has cleared`] as const;
    quietUntil.delete(eventKey(about, reason, message));
    // Many warnings may clear at once, and get one Event.
    const key = eventKey(about, ...news);
    if (performance.now() < (quietUntil.get(key) ?? 0)) return;
    record("Normal", about, ...news);
    suppress(key, GAP_MS);
  }

  return { warn: (...event) => record("Warning", ...event), inform: (...event) => record("Normal", ...event), resolve };
}

const eventKey = (about: Subject, reason: string, message: string): string =>
  hash("sha256", JSON.stringify([about.kind, keyOf(about), about.uid, reason, message]), "base64");

function eventFor(type: EventType, about: Subject, component: string, reason: string, message: string): StoredObject {
  const { apiVersion, kind, name, namespace, uid } = about;
  const now = new Date().toISOString();
  const stem =
    name
      .toLowerCase()
      .match(/[a-z0-9]+/g)
      ?.join("-") ?? "event";
  return {
    metadata: {
      name: `${stem.slice(0, 100).replace(/-$/, "")}.${randomBytes(8).toString("hex")}`,
      namespace: namespace ?? "default",
    },
    involvedObject: { apiVersion, kind, name, namespace, uid },
    type,
    reason,
    // Strip control characters: messages quote user input, and end up on terminals.
    message: message
      .slice(0, MAX_MESSAGE)
      .replace(/\p{Cc}/gu, " ")
      .toWellFormed(),
    source: { component },
    reportingComponent: component,
    firstTimestamp: now,
    lastTimestamp: now,
    count: 1,
  };
}
