// Runs a command in a container, as kubectl exec does. client-node speaks the protocol, over our own connection.

import { addAbortListener, once } from "node:events";
import type { ClientRequest } from "node:http";
import { PassThrough } from "node:stream";
import { finished } from "node:stream/promises";
import type { KubeConfig } from "@kubernetes/client-node";
import { Exec } from "@kubernetes/client-node/dist/exec.js";
import { WebSocketHandler } from "@kubernetes/client-node/dist/web-socket-handler.js";
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Credentials } from "../http/credentials.ts";
import { Transport } from "../http/transport.ts";
import { type Container, type ExecOptions, type ExecResult, StoreError } from "../index.ts";
import { unlessAborted } from "../waiting.ts";

/** The API server waits 30 s for a kubelet that does not answer. */
const CONNECT_MS = 15_000;
const MAX_STDERR = 4096;
const FORBIDDEN = 403;

const statusSchema = z.object({
  status: z.string(),
  message: z.optional(z.string()),
  details: z.optional(z.object({ causes: z.array(z.object({ reason: z.optional(z.string()), message: z.string() })) })),
});

export async function exec(
  credentials: Credentials,
  { namespace, pod, name }: Container,
  command: string[],
  { signal, onOutput }: ExecOptions,
): Promise<ExecResult> {
  const transport = new Transport(credentials.server);
  const { url } = credentials.server;
  let httpCode: number | undefined;
  const config = {
    getCurrentCluster: () => ({ server: url.href.replace(/\/+$/, "") }),
    async applyToHTTPSOptions(options: object): Promise<void> {
      const { headers, certificates } = await credentials.identity();
      Object.assign(options, transport.connectionOptions(certificates, signal), {
        headers: { ...headers, "User-Agent": "podwire" },
        handshakeTimeout: CONNECT_MS,
        finishRequest: (request: ClientRequest) => request.on("response", (each) => (httpCode = each.statusCode)).end(),
      });
    },
  } as KubeConfig;

  // The command gets a standard input, whose end tells it that the caller has gone. Kubernetes would leave it running.
  const [stdin, stdout, stderr] = [new PassThrough(), new PassThrough(), new PassThrough()];
  let errors = "";
  let status: unknown;
  stdout.setEncoding("utf8").on("data", onOutput);
  stderr.setEncoding("utf8").on("data", (text) => (errors = `${errors}${text}`.slice(-MAX_STDERR)));
  try {
    const client = new Exec(config, new WebSocketHandler(config, undefined, { stdin, stdout, stderr }));
    const connecting = client.exec(
      namespace,
      pod,
      name,
      command,
      stdout,
      stderr,
      stdin,
      false,
      (last) => (status = last),
    );
    const socket = await unlessAborted(connecting, signal).catch((cause) => {
      throw refusal(httpCode, namespace, cause);
    });
    using _aborting = addAbortListener(signal, () => socket.terminate());
    await once(socket, "close");
    signal.throwIfAborted();
    await Promise.all([finished(stdout.end()), finished(stderr.end())]);
    return { exitCode: exitCodeIn(status), stderr: errors };
  } finally {
    transport.close();
  }
}

function refusal(httpCode: number | undefined, namespace: string, cause: { message?: string }): StoreError {
  if (httpCode === FORBIDDEN) {
    return new StoreError("refused", `these credentials need get and create on pods/exec in namespace ${namespace}`);
  }
  const why = httpCode ? `HTTP ${httpCode}` : (cause.message ?? messageOf(cause));
  return new StoreError("unavailable", `the API server did not reach its container (${why}); check the node's kubelet`);
}

function exitCodeIn(given: unknown): number {
  const { status, message = "the connection was lost", details } = statusSchema.safeParse(given).data ?? {};
  if (status === "Success") return 0;
  const code = details?.causes.find(({ reason }) => reason === "ExitCode")?.message;
  if (code) return Number(code);
  throw new StoreError("unavailable", message);
}
