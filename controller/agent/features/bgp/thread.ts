// The agent's handle on the speaker's thread.

import { getAsset } from "node:sea";
import { isDeepStrictEqual } from "node:util";
import { Worker } from "node:worker_threads";
import { messageOf } from "@podwire/shared/system/text";
import { detailsOf, type Logger } from "../../../runtime/log.ts";
import type { FromSpeaker, SessionState, ToSpeaker, WantedSession } from "./speaker/contract.ts";

/** The speaker keeps little, and what a full table allocates dies young. */
const RESOURCE_LIMITS = { maxYoungGenerationSizeMb: 2 };

export class SpeakerThread {
  /** By router. */
  readonly states = new Map<string, SessionState>();
  readonly #log: Logger;
  readonly #onChange: () => void;
  #worker: Worker | undefined;
  #wanted: WantedSession[] = [];
  #waiting: (() => void)[] = [];
  #applied = Promise.resolve();

  constructor(log: Logger, onChange: () => void) {
    this.#log = log;
    this.#onChange = onChange;
  }

  /** Resolves once the speaker has acted on it. It starts a thread where there is none, as after a crash. */
  want(sessions: WantedSession[]): Promise<void> {
    if (isDeepStrictEqual(sessions, this.#wanted)) return this.#applied;
    this.#wanted = sessions;
    this.#worker ??= this.#start();
    this.#worker.postMessage({ sessions } satisfies ToSpeaker);
    for (const router of this.states.keys())
      if (!sessions.some((each) => each.router === router)) this.states.delete(router);
    // With no session the thread ends by itself, once its notifications have left.
    if (sessions.length === 0) this.#forget();
    else this.#applied = new Promise((resolve) => this.#waiting.push(resolve));
    return this.#applied;
  }

  /** Closes the connections without a word, which routers take for a restart. */
  async stop(): Promise<void> {
    const worker = this.#worker;
    this.#forget();
    await worker?.terminate();
  }

  #forget(): void {
    this.#worker = undefined;
    this.#wanted = [];
    this.states.clear();
    for (const resolve of this.#waiting.splice(0)) resolve();
  }

  #start(): Worker {
    // The asset is a function of CommonJS's arguments.
    const code = `${getAsset("speaker", "latin1")}({}, {}, process.getBuiltinModule)`;
    const worker = new Worker(code, { eval: true, resourceLimits: RESOURCE_LIMITS });
    worker.on("message", (message: FromSpeaker) => {
      if (worker !== this.#worker) return;
      if ("applied" in message) return this.#waiting.shift()?.();
      if (this.#wanted.some(({ router }) => router === message.router)) this.states.set(message.router, message.state);
      this.#onChange();
    });
    worker.on("error", (error) => {
      this.#log.error(detailsOf(error), `the BGP speaker failed, and is started again: ${messageOf(error)}`);
      if (worker !== this.#worker) return;
      const lost = this.#wanted;
      this.#forget();
      const failure = { cause: "closed", problem: `the speaker failed: ${messageOf(error)}` } as const;
      for (const { router } of lost) this.states.set(router, { failure });
    });
    return worker;
  }
}
