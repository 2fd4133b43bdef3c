// Which proxy serves a server, by the rules of Go's net/http, which kubectl and etcdctl follow.
import { domainToASCII } from "node:url";
import { Address, bitsOf, Prefix } from "@podwire/shared/ip";

/** One way to a server: through a proxy, or direct. */
export type Route = { proxy: URL; setting: string } | "direct";

type Environment = Record<string, string | undefined>;

/**
 * The ways to `server`, best first. The environment's proxy is often meant for the internet alone, and is injected
 * into every pod and service, so the direct way is always among them.
 */
export function routesTo(server: URL, env: Environment, prefer: "proxy" | "direct"): Route[] {
  const setting = env.HTTPS_PROXY ? "HTTPS_PROXY" : "https_proxy";
  const proxy = parseProxy(env[setting] ?? "");
  if (!proxy || isLoopback(server) || isExempt(server, env.NO_PROXY || env.no_proxy || "")) return ["direct"];
  return prefer === "proxy" ? [{ proxy, setting }, "direct"] : ["direct", { proxy, setting }];
}

/** A bare host and port is an HTTP proxy. */
export function parseProxy(text: string): URL | undefined {
  const url = URL.parse(text.includes("://") ? text : `http://${text.trim()}`);
  return url?.hostname ? url : undefined;
}

export function isLoopback(url: URL): boolean {
  return url.hostname === "localhost" || Address.tryParse(hostOf(url))?.isLoopback === true;
}

/** Without the brackets of an IPv6 address. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[(.*)\]$/, "$1");
}

export function portOf(url: URL): number {
  return Number(url.port) || ({ "http:": 80, "https:": 443 }[url.protocol] ?? 1080);
}

function isExempt(server: URL, noProxy: string): boolean {
  const host = hostOf(server);
  const address = Address.tryParse(host)?.unmap();
  return noProxy.split(",").some((written) => {
    const entry = written.trim().toLowerCase();
    if (entry === "*") return true;
    const [, network = "", length] = /^(.+)\/(\d+)$/.exec(entry) ?? [];
    if (length) return address !== undefined && isWithin(address, network, Number(length));
    const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]+)):(\d*)$/.exec(entry) ?? [];
    const name = bracketed ?? plain ?? entry;
    if (port && Number(port) !== portOf(server)) return false;
    if (address) return Address.tryParse(name)?.unmap().equals(address) === true;
    // "example.com" covers itself and what is below it; ".example.com" and "*.example.com" only what is below.
    const domain = domainToASCII(name.replace(/^\*?\./, ""));
    return domain !== "" && (host.endsWith(`.${domain}`) || (host === domain && !/^\*?\./.test(name)));
  });
}

/** The network may have host bits set. */
function isWithin(address: Address, network: string, length: number): boolean {
  const base = Address.tryParse(network);
  return base?.family === address.family && length <= bitsOf(base.family) && Prefix.of(base, length).contains(address);
}
