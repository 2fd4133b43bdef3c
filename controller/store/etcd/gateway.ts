// etcd's JSON gateway, which every member serves on its client port.
import http, { type IncomingMessage } from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import { messageOf, readTextFile } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { StoreOptions } from "../open.ts";
import { StoreError } from "../port.ts";

/** etcd gives up on a request after 7 s, and says why. */
const DEADLINE_MS = 8000;
const KEEP_ALIVE_MS = 10_000;
const LARGEST_PEM = 2 ** 20;
/** The gRPC codes INVALID_ARGUMENT, PERMISSION_DENIED and UNAUTHENTICATED. */
const REFUSALS = [3, 7, 16];
const RESOURCE_EXHAUSTED = 8;

const status = z.object({ code: z.optional(z.number()), message: z.string() });
const failure = z.union([z.object({ error: status }), status]);

export interface Call<T> {
  path: string;
  body: unknown;
  answer: z.ZodMiniType<T>;
  signal?: AbortSignal;
}

/** Talks to one member until that one fails, and then to the next. Every failure is a StoreError. */
export class Gateway {
  readonly #members: string[];
  readonly #options: StoreOptions;
  readonly #transport: typeof http | typeof https;
  readonly #agent: http.Agent;
  readonly #closed = new AbortController();
  #current: number;
  /** Aborts when the current member is given up. */
  #tenure = new AbortController();

  constructor(members: string[], options: StoreOptions) {
    this.#members = members;
    this.#options = options;
    this.#transport = members[0]?.startsWith("https:") ? https : http;
    this.#agent = new this.#transport.Agent({ keepAlive: true, maxFreeSockets: 32 });
    // Spreads a cluster's agents over the members.
    this.#current = Math.floor(Math.random() * members.length);
    const { ca, cert, key } = this.#credentials();
    if (!cert !== !key) throw new Error("a client certificate for etcd needs both --etcd-cert and --etcd-key");
    if ((ca || cert) && this.#transport === http)
      throw new Error("certificates for etcd are given, but its URLs are not https; change the URLs");
  }

  /** For a call that may be made twice. */
  read<T>(call: Call<T>): Promise<T> {
    return this.#anywhere(call, true);
  }

  /** Goes on to another member only if the request cannot have left. */
  write<T>(call: Call<T>): Promise<T> {
    return this.#anywhere(call, false);
  }

  /** Passes on each message of an endless answer. It resolves when `onMessage` gives false. */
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
      throw this.#failure(member, tenure.aborted ? tenure.reason : error);
    }
  }

  close(): void {
    this.#closed.abort();
    this.#agent.destroy();
  }

  async #anywhere<T>(call: Call<T>, repeatable: boolean): Promise<T> {
    const problems: string[] = [];
    const ended = AbortSignal.any([this.#closed.signal, ...(call.signal ? [call.signal] : [])]);
    const first = this.#current;
    for (const step of this.#members.keys()) {
      const member = (first + step) % this.#members.length;
      const late = new AbortController();
      using _timer = setTimeout(() => late.abort(), DEADLINE_MS);
      let connected = false;
      try {
        const response = await this.#send(member, call, AbortSignal.any([ended, late.signal]), () => {
          connected = true;
        });
        return understood(call, await text(response));
      } catch (error) {
        const problem = this.#failure(member, late.signal.aborted ? "no answer in time" : error);
        if (problem.failure === "refused" || ended.aborted) throw problem;
        this.#giveUp(member);
        problems.push(problem.message);
        if (connected && !repeatable) break;
      }
    }
    throw new StoreError("unavailable", problems.join("; "));
  }

  #send(member: number, call: Call<unknown>, signal: AbortSignal, onConnect: () => void): Promise<IncomingMessage> {
    // With this header, a member that is cut off from the others fails a call at once, and ends its watches.
    const headers = { "Content-Type": "application/json", "Grpc-Metadata-Hasleader": "true" };
    const options = { ...this.#credentials(), method: "POST", agent: this.#agent, headers, signal };
    return new Promise((resolve, reject) => {
      this.#transport
        .request(`${this.#members[member]}/v3/${call.path}`, options, resolve)
        .on("socket", (socket) => (socket.connecting ? socket.once("connect", onConnect) : onConnect()))
        .on("error", reject)
        .end(JSON.stringify(call.body));
    });
  }

  /** Read for every request, because certificates rotate. */
  #credentials(): { ca?: string; cert?: string; key?: string } {
    const { etcdCa, etcdCert, etcdKey } = this.#options;
    return { ca: readPem(etcdCa), cert: readPem(etcdCert), key: readPem(etcdKey) };
  }

  #giveUp(member: number): void {
    if (member !== this.#current) return;
    this.#current = (member + 1) % this.#members.length;
    this.#tenure.abort("it failed another request");
    this.#tenure = new AbortController();
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
  }

  #failure(member: number, cause: unknown): StoreError {
    const said = cause instanceof AggregateError ? cause.errors.map(messageOf).join(", ") : messageOf(cause);
    // OpenSSL wraps its reason in codes and source lines.
    const reason = /SSL routines:\w*:([^:]+)/.exec(said)?.[1] ?? said.trim();
    const advice = /certificate|alert|key values/i.test(reason) ? " (check --etcd-ca, --etcd-cert and --etcd-key)" : "";
    const message = `etcd at ${this.#members[member]}: ${reason}${advice}`;
    return new StoreError(cause instanceof StoreError ? cause.failure : "unavailable", message, { cause });
  }
}

function understood<T>({ answer }: Call<T>, body: string): T {
  let value: unknown;
  try {
    value = JSON.parse(body);
  } catch {
    value = undefined;
  }
  const read = answer.safeParse(value);
  if (read.success) return read.data;
  const said = failure.safeParse(value).data;
  if (!said) {
    const quoted = JSON.stringify(body.trim().slice(0, 200));
    throw new Error(`it answered ${quoted}; check that this is its client port, and that it has --enable-grpc-gateway`);
  }
  const { code = 0, message } = "error" in said ? said.error : said;
  const advice = code === RESOURCE_EXHAUSTED ? "; see etcdctl alarm list" : "";
  throw new StoreError(REFUSALS.includes(code) ? "refused" : "unavailable", `${message}${advice}`);
}

function readPem(path: string | undefined): string | undefined {
  if (path === undefined) return undefined;
  const pem = readTextFile(path, LARGEST_PEM, path);
  if (pem.includes("-----BEGIN ")) return pem;
  throw new Error(`${path} is not a PEM file; convert it with openssl`);
}
