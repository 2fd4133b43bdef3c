import { addAbortListener } from "node:events";
import type { IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { hasCode } from "@podwire/shared/system/libc";
import type { Credentials, Identity } from "../http/credentials.ts";
import type { Reply } from "../http/multiplexer.ts";
import { explainFailure, validityProblem } from "../http/tls.ts";
import { failureOf, type Request, Transport } from "../http/transport.ts";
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
/**
 * The least time after which the server is asked to end a watch. It sends a bookmark first, and the next watch starts
 * from there. Over HTTP/1.1 a quiet watch and a dead one look alike, and only one that overstays is known to be dead.
 */
const WATCH_S = { http2: 180, http1: 20 };
const WATCH_SPREAD = 0.25;
const OVERSTAY_S = 5;

export interface Call {
  method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  path: string;
  query?: Record<string, string>;
  body?: unknown;
  contentType?: string;
  deadlineMs?: number;
  signal?: AbortSignal;
}

type Send = (identity: Identity, signal: AbortSignal) => Promise<Reply>;
/** `allow` sets how long the body may now stay silent. */
type Read<T> = (body: Reply["body"], allow: (ms: number) => void) => Promise<T>;

function pathOf({ path, query }: Call): string {
  const search = String(new URLSearchParams(query));
  return search ? `${path}?${search}` : path;
}

function requestOf({ method }: Call, { headers, certificates }: Identity, signal: AbortSignal): Request {
  return { method, headers: { ...headers, Accept: "application/json", "User-Agent": "podwire" }, certificates, signal };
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
    return this.#exchange(call, async (body) => JSON.parse(await text(body)));
  }

  text(call: Call): Promise<string> {
    return this.#exchange(call, (body) => text(body));
  }

  /** Delivers each event of a watch, until the server ends it. It fails within half a minute of falling silent. */
  watch(call: Call, onEvent: (event: unknown) => void): Promise<void> {
    let seconds = 0;
    const lasting = (least: number): Call => {
      seconds = Math.round(least * (1 + Math.random() * WATCH_SPREAD));
      return { ...call, query: { ...call.query, watch: "1", timeoutSeconds: String(seconds) } };
    };
    const send: Send = async (identity, signal) =>
      (await this.#transport.stream(() => pathOf(lasting(WATCH_S.http2)), requestOf(call, identity, signal))) ??
      this.#send(lasting(WATCH_S.http1), identity, signal);
    const read: Read<void> = async (body, allow) => {
      let rest = "";
      allow((seconds + OVERSTAY_S) * 1000);
      for await (const chunk of body.setEncoding("utf8")) {
        allow((seconds + OVERSTAY_S) * 1000);
        const lines = `${rest}${chunk}`.split("\n");
        rest = lines.pop() ?? "";
        for (const line of lines) if (line) onEvent(JSON.parse(line));
      }
    };
    return this.#exchange(call, read, send);
  }

  close(): void {
    for (const exchange of this.#open) exchange.abort(new Error("the store is closed"));
    this.#transport.close();
  }

  async #exchange<T>(
    call: Call,
    read: Read<T>,
    send: Send = (identity, signal) => this.#send(call, identity, signal),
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
        const { status: statusCode, headers, body: response } = await send(identity, ending.signal);
        if (statusCode >= 200 && statusCode < 300) return await read(response, allow);
        const body = await text(response);
        if (statusCode === UNAUTHORIZED && attempt === 1 && identity.invalidate) {
          // The server has not acted on the request, so even a write can be sent again.
          identity.invalidate();
          continue;
        }
        if (statusCode !== TOO_MANY_REQUESTS || attempt === MAX_ATTEMPTS) {
          const isJson = String(headers["content-type"]).split(";")[0] === "application/json";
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

  async #send(call: Call, identity: Identity, signal: AbortSignal): Promise<Reply> {
    const { method, contentType = "application/json" } = call;
    const body = Buffer.from(JSON.stringify(call.body) ?? "");
    const request = requestOf(call, identity, signal);
    const ofBody = body.length > 0 && { "Content-Type": contentType, "Content-Length": body.length };
    const sent = this.#transport.request(pathOf(call), { ...request, headers: { ...request.headers, ...ofBody } });
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) =>
        sent.on("response", resolve).on("error", reject).end(body),
      );
      return { status: response.statusCode ?? 0, headers: response.headers, body: response };
    } catch (error) {
      // The server may close an idle connection just as it is taken up. Only a read is safe to send again.
      if (method !== "GET" || !sent.reusedSocket || !hasCode(error, "ECONNRESET", "EPIPE")) throw error;
      return this.#send(call, identity, signal);
    }
  }
}
