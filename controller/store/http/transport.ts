// HTTP to the Kubernetes API and to etcd: TLS, proxies and a pool of connections. It knows neither protocol.
import http, { type ClientRequest, type OutgoingHttpHeaders } from "node:http";
import https from "node:https";
import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity, type SecureContext, TLSSocket } from "node:tls";
import { isDeepStrictEqual } from "node:util";
import { unlessAborted } from "../waiting.ts";
import type { Multiplexer, Reply } from "./multiplexer.ts";
import { hostOf, type Route } from "./proxy.ts";
import { type Certificates, secureContextOf } from "./tls.ts";
import type { Target } from "./tunnel.ts";

const MAX_IDLE_CONNECTIONS = 32;
const DIAL_MS = 15_000;

export interface Server {
  url: URL;
  routes: Route[];
  /** The name that its certificate must have, if that is not the URL's. */
  tlsName?: string;
  /** Takes any certificate. */
  insecure?: boolean;
}

export interface Request {
  method: string;
  headers: OutgoingHttpHeaders;
  certificates: Certificates;
  signal: AbortSignal;
}

/** Node hands an agent every option of a request but its signal. */
interface Dialing {
  dialing?: { target: Target; signal: AbortSignal };
}

/** Requests to one server, over connections that are kept alive. */
export class Transport {
  readonly #server: Server;
  readonly #module: typeof http | typeof https;
  readonly #agent: http.Agent;
  readonly #verification: ConnectionOptions;
  readonly #closed = new AbortController();
  #latest?: { certificates: Certificates; context: SecureContext };
  #multiplexers: Multiplexer[] = [];
  #dialing: Promise<void> | undefined;
  #lacksHttp2: boolean;

  /** A connection is closed after `idleMs` without use. */
  constructor(server: Server, idleMs?: number) {
    const { url, routes, tlsName, insecure } = server;
    this.#server = server;
    this.#module = url.protocol === "https:" ? https : http;
    this.#lacksHttp2 = this.#module === http;
    const name = tlsName ?? hostOf(url);
    this.#verification = {
      servername: isIP(name) ? "" : name,
      checkServerIdentity: (_host, certificate) => checkServerIdentity(name, certificate),
      ...(insecure && { rejectUnauthorized: false }),
    };
    const pooling = { keepAlive: true, timeout: idleMs, maxFreeSockets: MAX_IDLE_CONNECTIONS };
    // As in Go, no TLS session is resumed: a resumed one does not show the server's certificate.
    this.#agent = new this.#module.Agent({ ...pooling, ...this.#verification, maxCachedSessions: 0 });
    if (routes.every((route) => route === "direct")) return;
    this.#agent.createConnection = ({ dialing }: http.ClientRequestArgs & Dialing, done) => {
      if (!dialing || !done) throw new Error("a connection was asked for without a request");
      import("./tunnel.ts")
        .then(({ connectByAny }) => connectByAny(routes, dialing.target, dialing.signal))
        .then(
          (socket) => done(null, socket),
          (error: Error) => done(error, undefined as never),
        );
      return undefined;
    };
  }

  /** `path` goes below the path of the server's URL, and may have a query. */
  request(path: string, { certificates, ...options }: Request): ClientRequest {
    return this.#module.request(this.#server.url, {
      ...options,
      ...this.connectionOptions(certificates, options.signal),
      path: this.#below(path),
    });
  }

  /**
   * A GET over HTTP/2, which fails within half a minute of its connection's falling silent. Undefined where the server
   * does not speak it. `path` is called only if it does.
   */
  async stream(path: () => string, { certificates, headers, signal }: Request): Promise<Reply | undefined> {
    while (!this.#lacksHttp2) {
      // Rotated certificates retire the connections.
      this.#contextFor(certificates);
      const multiplexer = this.#multiplexers.find(({ isOpen, hasRoom }) => isOpen && hasRoom);
      if (multiplexer) return multiplexer.get(this.#below(path()), headers, signal);
      this.#dialing ??= this.#dialHttp2(certificates).finally(() => {
        this.#dialing = undefined;
      });
      await unlessAborted(this.#dialing, signal);
    }
    return undefined;
  }

  /** The options that make a request, also another library's, use these connections. */
  connectionOptions(
    certificates: Certificates,
    signal: AbortSignal,
  ): https.RequestOptions & ConnectionOptions & Dialing {
    // The pool keeps connections apart by their context, so rotated certificates get new connections.
    const secureContext = this.#module === https ? this.#contextFor(certificates) : undefined;
    const target = {
      url: this.#server.url,
      certificates,
      tls: secureContext && { ...this.#verification, secureContext },
    };
    return { agent: this.#agent, secureContext, dialing: { target, signal } };
  }

  dropIdle(): void {
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
  }

  close(): void {
    this.#closed.abort();
    this.#agent.destroy();
    for (const multiplexer of this.#multiplexers) multiplexer.close();
  }

  #below(path: string): string {
    return `${this.#server.url.pathname.replace(/\/+$/, "")}${path}`;
  }

  async #dialHttp2(certificates: Certificates): Promise<void> {
    const { url, routes } = this.#server;
    const [{ connectByAny }, { Multiplexer }] = await Promise.all([import("./tunnel.ts"), import("./multiplexer.ts")]);
    const secureContext = this.#contextFor(certificates);
    const tls = { ...this.#verification, secureContext, ALPNProtocols: ["h2", "http/1.1"] };
    const signal = AbortSignal.any([this.#closed.signal, AbortSignal.timeout(DIAL_MS)]);
    const socket = await connectByAny(routes, { url, tls, certificates }, signal);
    if (socket instanceof TLSSocket && socket.alpnProtocol === "h2") {
      // Idle connections took the same path, and each would cost another timeout.
      const multiplexer = new Multiplexer(url, socket, () => this.dropIdle());
      this.#multiplexers = [...this.#multiplexers.filter(({ isOpen }) => isOpen), multiplexer];
    } else {
      this.#lacksHttp2 = true;
      socket.destroy();
    }
  }

  #contextFor(certificates: Certificates): SecureContext {
    if (!this.#latest || !isDeepStrictEqual(this.#latest.certificates, certificates)) {
      this.#latest = { certificates, context: secureContextOf(certificates) };
      for (const multiplexer of this.#multiplexers) multiplexer.retire();
    }
    return this.#latest.context;
  }
}

/** Why a request failed. Node reports an abort without its reason; the failures of several routes each hold it. */
export function failureOf(error: unknown, signal: AbortSignal): unknown {
  return signal.aborted && !(error instanceof AggregateError) ? signal.reason : error;
}
