import { once } from "node:events";
import { createServer } from "node:http";
import { messageOf } from "@podwire/shared/system/text";
import type { Registry } from "prom-client";

const TIMEOUT_MS = 10_000;
const MAX_CONNECTIONS = 256;

export interface Routes {
  /** The liveness and readiness checks. Each returns the reason for a failure, or undefined. */
  healthy(): string | undefined;
  ready(): string | undefined;
  registry: Registry;
  /** JSON handlers by path, such as "/v1/ipam". A function may return a promise. */
  json?: Record<string, () => unknown>;
}

type Answer = [status: number, body: string, contentType?: string];

/** Serves /healthz, /readyz, /metrics and the JSON routes, all read-only. */
export async function serve(listen: { host: string; port: number }, routes: Routes): Promise<{ close(): void }> {
  const handlers = new Map<string, () => Answer | Promise<Answer>>([
    ["/healthz", () => verdict(routes.healthy())],
    ["/readyz", () => verdict(routes.ready())],
    ["/metrics", async () => [200, await routes.registry.metrics(), routes.registry.contentType]],
  ]);
  for (const [path, report] of Object.entries(routes.json ?? {})) {
    handlers.set(path, async () => [200, `${JSON.stringify(await report())}\n`, "application/json"]);
  }

  async function answer(method = "", url = ""): Promise<Answer> {
    const handler = handlers.get(url.replace(/\?.*/, ""));
    if (!handler) return [404, `not found; try ${[...handlers.keys()].join(", ")}\n`];
    if (method !== "GET" && method !== "HEAD") return [405, "use GET\n"];
    try {
      return await handler();
    } catch (error) {
      return [500, `${messageOf(error)}\n`];
    }
  }

  const server = createServer(async (request, response) => {
    const [status, body, contentType = "text/plain; charset=utf-8"] = await answer(request.method, request.url);
    response.writeHead(status, {
      "Content-Type": contentType,
      "X-Content-Type-Options": "nosniff",
      Allow: "GET, HEAD",
    });
    response.end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(TIMEOUT_MS);
  try {
    await once(server.listen(listen), "listening");
  } catch (cause) {
    throw new Error(`${messageOf(cause)}; choose another address with --listen`, { cause });
  }
  return { close: () => server.close().closeAllConnections() };
}

function verdict(reason: string | undefined): Answer {
  return reason === undefined ? [200, "ok\n"] : [503, `${reason}\n`];
}
