// Long streams over HTTP/2. They share a connection, so one PING vouches for them all, and none has to be renewed to
// learn that it has fallen silent.
import { once } from "node:events";
import { type ClientHttp2Session, connect, type OutgoingHttpHeaders } from "node:http2";
import type { Readable } from "node:stream";
import type { TLSSocket } from "node:tls";

const PING_EVERY_MS = 20_000;
const PING_WAIT_MS = 10_000;
/** The most that kube-apiserver takes on a connection, and the least that RFC 9113 recommends. */
const MAX_STREAMS = 100;
/** The default of 64 KiB would hold a distant server's events back. */
const WINDOW_BYTES = 2 ** 20;

export interface Reply {
  status: number;
  headers: Record<string, string | string[] | undefined>;
  body: Readable;
}

/** One HTTP/2 connection. */
export class Multiplexer {
  readonly #session: ClientHttp2Session;
  #streams = 0;

  /** `onSilence` is called when a PING goes unanswered, which also fails every stream. */
  constructor(origin: URL, socket: TLSSocket, onSilence: () => void) {
    const session = connect(origin, { createConnection: () => socket, settings: { initialWindowSize: WINDOW_BYTES } });
    this.#session = session;
    session.once("connect", () => session.destroyed || session.setLocalWindowSize(WINDOW_BYTES));
    // Each stream gets the error too.
    session.on("error", () => {});
    const pinging = setInterval(() => {
      const deadline = setTimeout(() => {
        onSilence();
        session.destroy(new Error("no answer in time"));
        // A session ends its socket gracefully, which a dead one never acknowledges.
        socket.destroy();
      }, PING_WAIT_MS).unref();
      if (!session.destroyed) session.ping((error) => error || clearTimeout(deadline));
    }, PING_EVERY_MS).unref();
    session.once("close", () => clearInterval(pinging));
  }

  /** False once the server has said GOAWAY, although the streams that it has go on. */
  get isOpen(): boolean {
    return !this.#session.closed && !this.#session.destroyed;
  }

  get hasRoom(): boolean {
    return this.#streams < Math.min(MAX_STREAMS, this.#session.remoteSettings.maxConcurrentStreams ?? MAX_STREAMS);
  }

  async get(path: string, headers: OutgoingHttpHeaders, signal: AbortSignal): Promise<Reply> {
    const stream = this.#session.request({ ...headers, ":path": path }, { signal });
    this.#streams++;
    const closed = new AbortController();
    // Whoever reads the body meets the error.
    stream.on("error", () => {});
    stream.once("close", () => {
      this.#streams--;
      closed.abort();
    });
    const [answer] = await once(stream, "response", { signal: closed.signal });
    return { status: Number(answer[":status"]), headers: answer, body: stream };
  }

  /** Lets its streams end, and takes no more. */
  retire(): void {
    this.#session.close();
  }

  close(): void {
    this.#session.destroy();
  }
}
