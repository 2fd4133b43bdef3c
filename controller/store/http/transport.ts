// HTTP to the Kubernetes API and to etcd: TLS, proxies and a pool of connections. It knows neither protocol.
import http, { type ClientRequest, type OutgoingHttpHeaders } from "node:http";
import https from "node:https";
import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity, type SecureContext } from "node:tls";
import { isDeepStrictEqual } from "node:util";
import { hostOf, type Route } from "./proxy.ts";
import { type Certificates, secureContextOf } from "./tls.ts";
import type { Target } from "./tunnel.ts";

const MAX_IDLE_CONNECTIONS = 32;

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
  #latest?: { certificates: Certificates; context: SecureContext };

  /** A connection is closed after `idleMs` without use. */
  constructor(server: Server, idleMs?: number) {
    const { url, routes, tlsName, insecure } = server;
    this.#server = server;
    this.#module = url.protocol === "https:" ? https : http;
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
    const { url } = this.#server;
    return this.#module.request(url, {
      ...options,
      ...this.connectionOptions(certificates, options.signal),
      path: `${url.pathname.replace(/\/+$/, "")}${path}`,
    });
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
    this.#agent.destroy();
  }

  #contextFor(certificates: Certificates): SecureContext {
    if (!this.#latest || !isDeepStrictEqual(this.#latest.certificates, certificates)) {
      this.#latest = { certificates, context: secureContextOf(certificates) };
    }
    return this.#latest.context;
  }
}

/** Why a request failed. Node reports an abort without its reason; the failures of several routes each hold it. */
export function failureOf(error: unknown, signal: AbortSignal): unknown {
  return signal.aborted && !(error instanceof AggregateError) ? signal.reason : error;
}
