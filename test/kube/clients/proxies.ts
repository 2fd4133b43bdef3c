// Proxies that listen in a test's namespace, and lead to one port there whatever they are asked for.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { pipeline } from "node:stream";
import { connectTcp, within } from "../../../controller/cli/demo/sockets.ts";
import { type Namespace, testScope } from "../../support/index.ts";
import { type Pair, read } from "./pki.ts";

export interface ProxyOptions {
  /** USER:PASSWORD that it demands. */
  login?: string;
  tls?: Pair;
  /** Takes a CONNECT and never answers. */
  silent?: boolean;
}

/** Gives the port. The server and its connections end with the test. */
export async function listenIn(namespace: Namespace, server: net.Server): Promise<number> {
  server.on("connection", (socket) => {
    socket.on("error", () => {});
    testScope().defer(() => socket.destroy());
  });
  await once(
    within(namespace.path, () => server.listen({ port: 0, signal: testScope().signal() })),
    "listening",
  );
  return server.address().port;
}

function splice(namespace: Namespace, port: number, client: net.Socket): void {
  pipeline(client, connectTcp(namespace.path, "127.0.0.1", port), client, () => client.destroy());
}

export async function httpProxy(namespace: Namespace, port: number, { login, tls, silent }: ProxyOptions = {}) {
  const asked: string[] = [];
  const server = tls ? https.createServer({ cert: read(tls.crt), key: read(tls.key) }) : http.createServer();
  server.on("connect", ({ url, headers }, client) => {
    asked.push(url);
    client.on("error", () => {});
    if (silent) return;
    if (login && headers["proxy-authorization"] !== `Basic ${btoa(login)}`) {
      client.end("HTTP/1.1 407 Proxy Authentication Required\r\n\r\n");
      return;
    }
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    splice(namespace, port, client);
  });
  return { address: `127.0.0.1:${await listenIn(namespace, server)}`, asked };
}

/** SOCKS 5 (RFC 1928), with a user and a password (RFC 1929). */
export async function socksProxy(namespace: Namespace, port: number, login: string) {
  const asked: string[] = [];
  const server = net.createServer(async (client) => {
    const next = async (): Promise<Buffer> => (await once(client, "data"))[0];
    await next();
    client.write(Buffer.of(5, 2));
    const given = await next();
    const split = 2 + given[1];
    if (`${given.subarray(2, split)}:${given.subarray(split + 1)}` !== login) return client.end(Buffer.of(1, 1));
    client.write(Buffer.of(1, 0));
    asked.push((await next()).subarray(4, -2).join("."));
    client.write(Buffer.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
    splice(namespace, port, client);
  });
  return { address: `127.0.0.1:${await listenIn(namespace, server)}`, asked };
}
