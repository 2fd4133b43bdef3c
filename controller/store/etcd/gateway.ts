// etcd's JSON gateway, which every member serves on its client port.
import type { IncomingMessage } from "node:http";
import { text } from "node:stream/consumers";
import { TLSSocket } from "node:tls";
import { hasCode } from "@podwire/shared/system/libc";
import type * as z from "zod/mini";
import { routesTo } from "../http/proxy.ts";
import { type Certificates, explainFailure, readPem } from "../http/tls.ts";
import { failureOf, Transport } from "../http/transport.ts";
import { StoreError } from "../index.ts";
import type { StoreOptions } from "../options.ts";
import { GatewayError, gatewayCutOff, parseJson, refusalOf, UNAVAILABLE, WRONG_PORT_ADVICE } from "./refusal.ts";

/** The request timeout. It is above etcd's own 7 s, so that etcd's error arrives first. */
const DEADLINE_MS = 8000;
const KEEP_ALIVE_MS = 10_000;
const SETTING_NAMES = { ca: "--etcd-ca", client: "--etcd-cert and --etcd-key", serverName: "--store" };
/** With this header, a member that is cut off from the others fails a call at once, and ends its watches. */
const REQUIRE_LEADER = { "Grpc-Metadata-Hasleader": "true" };

export interface Call<T> {
  path: string;
  body: unknown;
  answer: z.ZodMiniType<T>;
  signal?: AbortSignal;
}

interface Member {
  origin: string;
  transport: Transport;
  hasAnswered?: boolean;
}

/** Talks to one member until that one fails, and then to the next. Every failure is a StoreError. */
export class Gateway {
  readonly #members: Member[];
  readonly #options: StoreOptions;
  readonly #closed = new AbortController();
  #current: number;
  /** Aborts when the current member is given up. */
  #tenure = new AbortController();

  constructor(members: string[], options: StoreOptions) {
    this.#members = members.map((origin) => {
      const url = new URL(origin);
      return { origin, transport: new Transport({ url, routes: routesTo(url, process.env, "direct") }) };
    });
    this.#options = options;
    // Spreads a cluster's agents over the members.
    this.#current = Math.floor(Math.random() * members.length);
    const { ca, cert, key } = this.#credentials();
    if (!cert !== !key) throw new Error("a client certificate for etcd needs both --etcd-cert and --etcd-key");
    if ((ca || cert) && members[0]?.startsWith("http:"))
      throw new Error("certificates for etcd are given, but its URLs are not https; change the URLs");
  }

  /** Makes an idempotent call, which may be retried. */
  read<T>(call: Call<T>): Promise<T> {
    return this.#anywhere(call, true);
  }

  /** Makes a call that is retried on another member only if it cannot have been sent. */
  write<T>(call: Call<T>): Promise<T> {
    return this.#anywhere(call, false);
  }

  /** Delivers each message of a streaming response. It resolves when `onMessage` gives false. */
  async stream<T>(call: Call<T>, onMessage: (message: T) => boolean): Promise<void> {
    const [member, tenure] = [this.#current, this.#tenure.signal];
    const signal = AbortSignal.any([tenure, this.#closed.signal, ...(call.signal ? [call.signal] : [])]);
    try {
      const response = await this.#send(member, call, signal, () => {});
      response.socket.setKeepAlive(true, KEEP_ALIVE_MS);
      let rest = "";
      for await (const chunk of response.setEncoding("utf8")) {
        const lines = `${rest}${chunk}`.split("\n");
        rest = lines.pop() ?? "";
        for (const line of lines) if (line && !onMessage(understood(call, line))) return;
      }
      if (rest) understood(call, rest);
      throw new Error("it ended the watch");
    } catch (error) {
      if (!signal.aborted) this.#giveUp(member);
      throw this.#failure(member, failureOf(error, tenure));
    }
  }

  close(): void {
    this.#closed.abort();
    for (const { transport } of this.#members) transport.close();
  }

  async #anywhere<T>(call: Call<T>, repeatable: boolean): Promise<T> {
    const problems: string[] = [];
    const ended = AbortSignal.any([this.#closed.signal, ...(call.signal ? [call.signal] : [])]);
    const first = this.#current;
    for (const step of this.#members.keys()) {
      const member = (first + step) % this.#members.length;
      const late = new AbortController();
      using _timer = setTimeout(() => late.abort("no answer in time"), DEADLINE_MS);
      let connected = false;
      try {
        const response = await this.#send(member, call, AbortSignal.any([ended, late.signal]), () => {
          connected = true;
        });
        return understood(call, await text(response));
      } catch (error) {
        const problem = this.#failure(member, failureOf(error, late.signal));
        if (problem.failure === "refused" || ended.aborted) throw problem;
        this.#giveUp(member);
        problems.push(problem.message);
        if (connected && !repeatable) break;
      }
    }
    throw new StoreError("unavailable", problems.join("; "));
  }

  /** Returns a successful response, and throws the error that any other holds. */
  async #send(
    member: number,
    call: Call<unknown>,
    signal: AbortSignal,
    onConnect: () => void,
  ): Promise<IncomingMessage> {
    const response = await this.#post(member, call, REQUIRE_LEADER, signal, onConnect);
    if (response.statusCode === 200) return response;
    const { socket } = response;
    const certificate = socket instanceof TLSSocket ? socket.getPeerCertificate() : undefined;
    const refusal = refusalOf(await text(response), response.statusCode);
    const isUnavailable = refusal instanceof GatewayError && refusal.code === UNAVAILABLE;
    if (certificate && isUnavailable && (await this.#isCutOff(member, signal)))
      throw gatewayCutOff(refusal, certificate);
    throw refusal;
  }

  /** A member tells its status even without a leader, so if that is unavailable too, the gateway cannot reach it. */
  async #isCutOff(member: number, signal: AbortSignal): Promise<boolean> {
    const probe = this.#post(member, { path: "maintenance/status", body: {} }, {}, signal, () => {});
    return probe.then((response) => response.resume().statusCode === 503).catch(() => false);
  }

  #post(
    member: number,
    { path, body }: Pick<Call<unknown>, "path" | "body">,
    metadata: Record<string, string>,
    signal: AbortSignal,
    onConnect: () => void,
  ): Promise<IncomingMessage> {
    const headers = { "Content-Type": "application/json", ...metadata };
    return new Promise((resolve, reject) => {
      const to = this.#members[member];
      to?.transport
        .request(`/v3/${path}`, { method: "POST", headers, certificates: this.#credentials(), signal })
        .on("socket", (socket) => (socket.connecting ? socket.once("connect", onConnect) : onConnect()))
        .on("response", (response) => {
          to.hasAnswered = true;
          resolve(response);
        })
        .on("error", reject)
        .end(JSON.stringify(body));
    });
  }

  /** Reads the TLS files. It runs for every request, because certificates rotate. */
  #credentials(): Certificates {
    const { etcdCa, etcdCert, etcdKey } = this.#options;
    const [ca, cert, key] = [etcdCa, etcdCert, etcdKey].map((path) => (path === undefined ? path : readPem(path)));
    return { ca, cert, key };
  }

  #giveUp(member: number): void {
    if (member !== this.#current) return;
    this.#current = (member + 1) % this.#members.length;
    this.#tenure.abort("it failed another request");
    this.#tenure = new AbortController();
    for (const { transport } of this.#members) transport.dropIdle();
  }

  #failure(member: number, cause: unknown): StoreError {
    const { origin, hasAnswered } = this.#members[member] ?? {};
    const advice = !hasAnswered && hasCode(cause, "ECONNRESET") ? `; ${WRONG_PORT_ADVICE}` : "";
    const message = `etcd at ${origin}: ${explainFailure(cause, SETTING_NAMES)}${advice}`;
    return new StoreError(cause instanceof StoreError ? cause.failure : "unavailable", message, { cause });
  }
}

function understood<T>({ answer }: Call<T>, body: string): T {
  const read = answer.safeParse(parseJson(body));
  if (read.success) return read.data;
  throw refusalOf(body);
}
