// Serves the flow log on a Unix socket. A client sends one line of JSON, and gets lines of JSON until either end closes.

import { once } from "node:events";
import { chmodSync, closeSync, existsSync, rmSync } from "node:fs";
import { createServer, type Server, type Socket } from "node:net";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { parse } from "../../../../api/parse.ts";
import {
  FLOWS_SOCKET,
  type Flow,
  type FlowBatch,
  type FlowRequest,
  flowRequestSchema,
  HEARTBEAT_MS,
  openSocketPath,
} from "../../../../api/policy/flow.ts";
import { describeFault } from "../../../../api/warning.ts";
import type { AgentSettings } from "../../../../config/index.ts";
import { type FlowLog, RECORD_ALLOWED_MS } from "./index.ts";

const MAX_CLIENTS = 16;
/** A client that has fallen this far behind is dropped. */
const MAX_UNSENT_BYTES = 8 * 2 ** 20;
/** Time for the rules to change, and for established connections to be read. */
const START_RECORDING_MS = 1000;

export class FlowServer {
  readonly #settings: AgentSettings;
  readonly #flows: FlowLog;
  #listening: { server: Server; fd: number } | undefined;

  constructor(settings: AgentSettings, flows: FlowLog) {
    this.#settings = settings;
    this.#flows = flows;
  }

  /** Listens, unless it does and its socket is still there. */
  async listen(): Promise<void> {
    const { stateDir } = this.#settings;
    if (this.#listening && existsSync(join(stateDir, FLOWS_SOCKET))) return;
    this.close();
    const { path, fd } = openSocketPath(stateDir);
    const server = createServer((socket) => void this.#serve(socket).catch(() => socket.destroy()));
    server.maxConnections = MAX_CLIENTS;
    this.#listening = { server, fd };
    rmSync(path, { force: true });
    await once(server.listen(path), "listening");
    chmodSync(path, 0o600);
  }

  close(): void {
    if (!this.#listening) return;
    this.#listening.server.close();
    closeSync(this.#listening.fd);
    this.#listening = undefined;
  }

  async #serve(socket: Socket): Promise<void> {
    socket.on("error", () => socket.destroy());
    const [line] = await once(socket, "data", { signal: AbortSignal.timeout(HEARTBEAT_MS) });
    const request = parse(flowRequestSchema, JSON.parse(String(line)));
    const flows = this.#flows;
    const hasBegun = request.recordAllowed && flows.requestAllowed();
    if (hasBegun) await pause(START_RECORDING_MS);
    await flows.settle();
    this.#send(socket, request, flows.ring.list(request.verdicts), this.#note(hasBegun && !request.follow));
    if (!request.follow || socket.destroyed) return void socket.end();

    const unsubscribe = flows.subscribe((changed) => this.#send(socket, request, changed));
    const heartbeat = setInterval(() => {
      if (request.recordAllowed) flows.requestAllowed();
      flows.settle().then(
        () => this.#send(socket, request, []),
        () => socket.destroy(),
      );
    }, HEARTBEAT_MS);
    socket.on("close", () => {
      clearInterval(heartbeat);
      unsubscribe();
    });
  }

  #note(hasBegun: boolean): string | undefined {
    if (!this.#settings.networkPolicy) return "its agent does not enforce NetworkPolicy, so it has no flows";
    if (this.#flows.fault) return describeFault(this.#flows.fault);
    const minutes = RECORD_ALLOWED_MS / 60_000;
    return hasBegun
      ? `it records new allowed connections from now, for ${minutes} minutes; ask again, or use --follow`
      : undefined;
  }

  #send(socket: Socket, { verdicts }: FlowRequest, all: Flow[], note?: string): void {
    const flows = all.filter(({ verdict }) => verdicts.includes(verdict));
    const batch: FlowBatch = { version: 1, node: this.#settings.nodeName, flows, leftOut: this.#flows.leftOut, note };
    if (socket.writableLength > MAX_UNSENT_BYTES) socket.destroy();
    else socket.write(`${JSON.stringify(batch)}\n`);
  }
}
