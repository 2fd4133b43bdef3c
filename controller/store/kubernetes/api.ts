import { addAbortListener } from "node:events";
import type { IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { hasCode } from "@podwire/shared/system/libc";
import type { Credentials, Identity } from "../http/credentials.ts";
import { explainFailure, validityProblem } from "../http/tls.ts";
import { failureOf, Transport } from "../http/transport.ts";
import { StoreError } from "../index.ts";
import { pause, unlessAborted } from "../waiting.ts";
import { Refusal } from "./refusal.ts";

const DEADLINE_MS = 15_000;
/** The idle timeout. The API server drops a connection that has idled for 90 s, and many load balancers do after 60. */
const IDLE_MS = 50_000;
const UNAUTHORIZED = 401;
const TOO_MANY_REQUESTS = 429;
const MAX_ATTEMPTS = 4;
const MAX_RETRY_AFTER_S = 10;

export interface Call {
  method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  path: string;
  query?: Record<string, string>;
  body?: unknown;
  contentType?: string;
  deadlineMs?: number;
  signal?: AbortSignal;
}

/** JSON requests to one API server, over connections that are kept alive. Every failure is a StoreError. */
export class Api {
  readonly #credentials: Credentials;
  readonly #transport: Transport;
  readonly #open = new Set<AbortController>();

  constructor(credentials: Credentials) {
    this.#credentials = credentials;
    this.#transport = new Transport(credentials.server, IDLE_MS);
  }

  json(call: Call): Promise<unknown> {
    return this.#exchange(call, async (response) => JSON.parse(await text(response)));
  }

  text(call: Call): Promise<string> {
    return this.#exchange(call, (response) => text(response));
  }

  /** Delivers each line of a streaming response. It must begin promptly, and may then fall silent for `silenceMs`. */
  lines(call: Call, silenceMs: number, onLine: (line: unknown) => void): Promise<void> {
    return this.#exchange(call, async (response, allow) => {
      let rest = "";
      allow(silenceMs);
      for await (const chunk of response.setEncoding("utf8")) {
        allow(silenceMs);
        const lines = `${rest}${chunk}`.split("\n");
        rest = lines.pop() ?? "";
        for (const line of lines) if (line) onLine(JSON.parse(line));
      }
    });
  }

  close(): void {
    for (const exchange of this.#open) exchange.abort(new Error("the store is closed"));
    this.#transport.close();
  }

  async #exchange<T>(
    call: Call,
    read: (response: IncomingMessage, allow: (ms: number) => void) => Promise<T>,
  ): Promise<T> {
    const action = `${call.method} ${call.path}`;
    const ending = new AbortController();
    let timer: NodeJS.Timeout | undefined;
    const allow = (ms: number): void => {
      clearTimeout(timer);
      timer = setTimeout(() => {
        // Idle connections took the same path, and each would cost another timeout.
        this.#transport.dropIdle();
        ending.abort(new Error("no answer in time"));
      }, ms);
    };
    using _link = call.signal && addAbortListener(call.signal, () => ending.abort());
    this.#open.add(ending);
    try {
      for (let attempt = 1; ; attempt++) {
        allow(call.deadlineMs ?? DEADLINE_MS);
        // A credential plugin can hang, too.
        const identity = await unlessAborted(this.#credentials.identity(), ending.signal);
        const response = await this.#send(call, identity, ending.signal);
        const { statusCode = 0, headers } = response;
        if (statusCode >= 200 && statusCode < 300) return await read(response, allow);
        const body = await text(response);
        if (statusCode === UNAUTHORIZED && attempt === 1 && identity.invalidate) {
          // The server has not acted on the request, so even a write can be sent again.
          identity.invalidate();
          continue;
        }
        if (statusCode !== TOO_MANY_REQUESTS || attempt === MAX_ATTEMPTS) {
          const isJson = headers["content-type"]?.split(";")[0] === "application/json";
          const expiry = statusCode === UNAUTHORIZED ? validityProblem(identity.certificates.cert) : undefined;
          throw new Refusal(action, statusCode, isJson ? JSON.parse(body) : body, expiry);
        }
        clearTimeout(timer);
        const seconds = Math.min(Number(headers["retry-after"]) || 1, MAX_RETRY_AFTER_S);
        await pause(seconds * 1000 * (1 + Math.random() / 4), ending.signal);
      }
    } catch (error) {
      if (error instanceof StoreError) throw error;
      const cause = failureOf(error, ending.signal);
      const { server, settingNames } = this.#credentials;
      const reason = explainFailure(cause, settingNames);
      throw new StoreError("unavailable", `${action} at ${server.url.origin}: ${reason}`, { cause });
    } finally {
      clearTimeout(timer);
      this.#open.delete(ending);
    }
  }

  async #send(call: Call, identity: Identity, signal: AbortSignal): Promise<IncomingMessage> {
    const { method, path, query, contentType = "application/json" } = call;
    const search = String(new URLSearchParams(query));
    const body = Buffer.from(JSON.stringify(call.body) ?? "");
    const headers = {
      ...identity.headers,
      Accept: "application/json",
      "User-Agent": "podwire",
      ...(body.length > 0 && { "Content-Type": contentType, "Content-Length": body.length }),
    };
    const { certificates } = identity;
    const sent = this.#transport.request(search ? `${path}?${search}` : path, {
      method,
      headers,
      certificates,
      signal,
    });
    try {
      return await new Promise((resolve, reject) => sent.on("response", resolve).on("error", reject).end(body));
    } catch (error) {
      // The server may close an idle connection just as it is taken up. Only a read is safe to send again.
      if (method !== "GET" || !sent.reusedSocket || !hasCode(error, "ECONNRESET", "EPIPE")) throw error;
      return this.#send(call, identity, signal);
    }
  }
}
