import { once } from "node:events";
import { createServer } from "node:net";
import { Gauge, Registry } from "prom-client";
import { expect, test } from "vitest";
import { testScope } from "../../test/support/index.ts";
import { serve } from "./server.ts";

async function served(routes) {
  const spare = createServer().listen(0, "127.0.0.1");
  await once(spare, "listening");
  const listen = { host: "127.0.0.1", port: spare.address().port };
  await once(spare.close(), "close");
  const all = { healthy() {}, ready() {}, registry: new Registry(), ...routes };
  testScope().defer((await serve(listen, all)).close);
  async function ask(path, method = "GET") {
    const response = await fetch(`http://127.0.0.1:${listen.port}${path}`, { method });
    return `${response.status} ${await response.text()}`;
  }
  return { ask, again: () => serve(listen, all) };
}

test("checks, metrics and reports are served, and a failed check says why", async () => {
  const registry = new Registry();
  new Gauge({ name: "pods", help: "pods", registers: [registry] }).set(3);
  const { ask } = await served({ ready: () => "no lease", registry, json: { "/v1/ipam": async () => ({ used: 1 }) } });
  expect(await ask("/healthz?verbose")).toBe("200 ok\n");
  expect(await ask("/readyz")).toBe("503 no lease\n");
  expect(await ask("/metrics")).toContain("\npods 3\n");
  expect(await ask("/v1/ipam")).toBe('200 {"used":1}\n');
});

test("a wrong path, a wrong method and a report that fails leave it serving", async () => {
  const { ask } = await served({ json: { "/broken": () => Promise.reject(new Error("no state")) } });
  expect(await ask("/constructor")).toMatch(/^404 .*\/healthz/);
  expect(await ask("/healthz", "POST")).toMatch(/^405/);
  expect(await ask("/broken")).toBe("500 no state\n");
  expect(await ask("/healthz")).toBe("200 ok\n");
});

test("a port that is taken is named, with the way out", async () => {
  await expect((await served({})).again()).rejects.toThrow(/EADDRINUSE.*127\.0\.0\.1:\d+.*--listen/);
});
