// The session with one router: a connection, made again whenever it ends. No session waits for another.

import { isDeepStrictEqual } from "node:util";
import { Address } from "@podwire/shared/ip";
import { udpPing } from "../../../kernel/udp-ping.ts";
import { Connection, type Ending } from "./connection.ts";
import type { SessionSettings, SessionState, WantedSession } from "./contract.ts";
import { wayTo } from "./dial.ts";
import { encodeNotification } from "./encode.ts";
import { failureOf } from "./failure.ts";

const FIRST_RETRY_MS = 1000;
/** A session that lasts this long starts its retries afresh. */
const STABLE_MS = 10_000;
const PING_BYTES = 64;

export class Session {
  readonly #router: Address;
  readonly #onState: (state: SessionState) => void;
  #wanted: WantedSession;
  #state: SessionState = {};
  #connection: Connection | undefined;
  #retryTimer: NodeJS.Timeout | undefined;
  #retries = 0;
  /** Until its first success, the router is told that the speaker has restarted. */
  #hasRestarted = true;
  /** Counts the tries, so that the outcome of one that was given up is dropped. */
  #attempt = 0;

  constructor(wanted: WantedSession, onState: (state: SessionState) => void) {
    this.#router = Address.parse(wanted.router);
    this.#wanted = wanted;
    this.#onState = onState;
    this.#connect();
  }

  update(wanted: WantedSession): void {
    const isSame = isDeepStrictEqual(wanted.settings, this.#wanted.settings);
    this.#wanted = wanted;
    if (isSame) this.#connection?.sync();
    else this.#reconnect();
  }

  #reconnect(): void {
    this.#stop();
    this.#retries = 0;
    this.#setState({});
    this.#connect();
  }

  /** Ends the session for good, which has the router drop its routes at once. */
  cease(): void {
    this.#stop(encodeNotification("peer de-configured"));
  }

  #stop(notification?: Buffer): void {
    this.#attempt++;
    clearTimeout(this.#retryTimer);
    this.#connection?.close(notification);
    this.#connection = undefined;
  }

  #setState(state: SessionState): void {
    if (!isDeepStrictEqual(state, this.#state)) this.#onState(state);
    this.#state = state;
  }

  #connect(): void {
    const { settings } = this.#wanted;
    if (!settings) return;
    const startedAt = performance.now();
    try {
      this.#connection = new Connection(this.#router, settings, this.#hasRestarted, {
        announcement: () => this.#wanted.announcement,
        changed: (established) => {
          this.#hasRestarted = false;
          this.#setState({ established });
        },
        ended: (ending) => {
          if (ending.phase === "Established" && performance.now() - startedAt > STABLE_MS) this.#retries = 0;
          void this.#retry(ending, settings);
        },
      });
    } catch (error) {
      void this.#retry({ phase: "Connect", by: "socket", error }, settings);
    }
  }

  async #retry(ending: Ending, settings: SessionSettings): Promise<void> {
    const attempt = ++this.#attempt;
    this.#connection = undefined;
    const isUp = ending.by === "timeout" && ending.phase === "Connect" && (await this.#ping(settings));
    if (attempt !== this.#attempt) return;
    this.#setState({ failure: failureOf(ending, { settings, isUp, last: this.#state.failure }) });
    const waitMs = Math.min(FIRST_RETRY_MS * 2 ** this.#retries++, 1000 * settings.connectRetrySeconds);
    // The jitter of RFC 4271, so that a rack does not dial as one.
    this.#retryTimer = setTimeout(() => this.#connect(), waitMs * (0.75 + Math.random() / 4));
  }

  /** Twice, since hosts limit how often they answer. */
  #ping(settings: SessionSettings): Promise<boolean> {
    return Promise.try(async () => {
      const ping = udpPing(wayTo(this.#router, settings));
      return (await ping(PING_BYTES)) || ping(PING_BYTES);
    }).catch(() => false);
  }
}
