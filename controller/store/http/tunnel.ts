// Connections where a proxy is set. They carry no request until the server's certificate has been checked.
import { addAbortListener, once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { connect, isIP, type Socket } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import { type ConnectionOptions, connect as connectTls } from "node:tls";
import { SocksClient } from "socks";
import { pause, unlessAborted } from "../waiting.ts";
import { hostOf, portOf, type Route } from "./proxy.ts";
import { type Certificates, RouteError, reasonOf, secureContextOf } from "./tls.ts";

/** How long a route may stay silent before the next is tried beside it. */
const HEAD_START_MS = 2000;
const SOCKS_VERSIONS: Record<string, 4 | 5> = { "socks:": 5, "socks5:": 5, "socks5h:": 5, "socks4:": 4, "socks4a:": 4 };
const PROXY_AUTHENTICATION_REQUIRED = 407;

export interface Target {
  url: URL;
  /** Absent for plain HTTP. */
  tls?: ConnectionOptions;
  certificates: Certificates;
}

/** The first connection that any route gives. It rejects with a RouteError for each, if all fail or `signal` aborts. */
export async function connectByAny(routes: Route[], target: Target, signal: AbortSignal): Promise<Socket> {
  const settled = new AbortController();
  const ended = AbortSignal.any([signal, settled.signal]);
  const attempts: Promise<Socket>[] = [];
  for (const route of routes) {
    const previous = attempts.at(-1);
    const hasFailed = new AbortController();
    previous?.catch(() => hasFailed.abort());
    const turn = previous ? pause(HEAD_START_MS, AbortSignal.any([ended, hasFailed.signal])) : Promise.resolve();
    attempts.push(turn.then(() => connectBy(route, target, ended)));
  }
  const winner = await Promise.any(attempts).finally(() => settled.abort());
  for (const attempt of attempts) attempt.then((socket) => socket === winner || socket.destroy()).catch(() => {});
  return winner;
}

async function connectBy(route: Route, target: Target, signal: AbortSignal): Promise<Socket> {
  const { url, tls } = target;
  let socket: Socket | undefined;
  try {
    signal.throwIfAborted();
    socket = route === "direct" ? await dial(url, undefined, signal) : await tunnel(route.proxy, target, signal);
    return tls ? await established(connectTls({ ...tls, host: hostOf(url), socket }), "secureConnect", signal) : socket;
  } catch (error) {
    socket?.destroy();
    // A proxy's URL may hold a password.
    const way =
      route === "direct" ? "directly" : `through ${route.setting} ${route.proxy.protocol}//${route.proxy.host}`;
    throw new RouteError(way, { cause: signal.aborted ? signal.reason : error });
  }
}

async function tunnel(proxy: URL, { url, tls, certificates }: Target, signal: AbortSignal): Promise<Socket> {
  const version = SOCKS_VERSIONS[proxy.protocol];
  if (!version && !/^https?:$/.test(proxy.protocol)) throw new Error("a proxy's scheme is http, https or socks5");
  // Go holds an https proxy to the cluster's CA, and offers it the client certificate.
  const proxyTls = proxy.protocol === "https:" && {
    secureContext: secureContextOf(certificates, true),
    rejectUnauthorized: tls?.rejectUnauthorized ?? true,
  };
  const socket = await dial(proxy, proxyTls || undefined, signal).catch((cause: unknown) => {
    throw new Error(`cannot connect to the proxy: ${reasonOf(cause)}`, { cause });
  });
  try {
    await unlessAborted(version ? askSocks(socket, proxy, version, url) : askHttp(socket, proxy, url), signal);
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

async function askHttp(socket: Socket, proxy: URL, server: URL): Promise<void> {
  const authority = `${server.hostname}:${portOf(server)}`;
  const login = Buffer.from(`${percentDecode(proxy.username)}:${percentDecode(proxy.password)}`).toString("base64");
  const headers = {
    Host: authority,
    Connection: "keep-alive",
    ...(proxy.username && { "Proxy-Authorization": `Basic ${login}` }),
  };
  const { statusCode } = await new Promise<IncomingMessage>((resolve, reject) => {
    request({ method: "CONNECT", path: authority, headers, createConnection: () => socket })
      .on("connect", resolve)
      .on("error", reject)
      .end();
  });
  if (statusCode === 200) return;
  const advice = statusCode === PROXY_AUTHENTICATION_REQUIRED ? "; check the user and password in its URL" : "";
  throw new Error(`the proxy answered CONNECT with HTTP ${statusCode}${advice}`);
}

async function askSocks(socket: Socket, proxy: URL, type: 4 | 5, server: URL): Promise<void> {
  const [userId, password] = [proxy.username, proxy.password].map((part) => percentDecode(part));
  await SocksClient.createConnection({
    command: "connect",
    existing_socket: socket,
    proxy: { host: hostOf(proxy), port: portOf(proxy), type, userId, password },
    destination: { host: hostOf(server), port: portOf(server) },
  });
}

function dial(url: URL, tls: ConnectionOptions | undefined, signal: AbortSignal): Promise<Socket> {
  const [host, port] = [hostOf(url), portOf(url)];
  const socket = tls ? connectTls({ ...tls, host, port, servername: isIP(host) ? "" : host }) : connect({ host, port });
  return established(socket.setNoDelay(), tls ? "secureConnect" : "connect", signal);
}

async function established(socket: Socket, event: string, signal: AbortSignal): Promise<Socket> {
  // Between two steps a socket has no other listener, and an error would end the process. The next step meets it.
  socket.on("error", () => {});
  using _link = addAbortListener(signal, () => socket.destroy());
  await once(socket, event, { signal });
  return socket;
}
