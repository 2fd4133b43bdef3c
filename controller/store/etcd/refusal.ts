// Turns etcd's error responses into errors with a remedy. etcdctl speaks gRPC, and so never meets the
// gateway's own failures: they must not be taken for a fault in podwire's settings.
import type { PeerCertificate } from "node:tls";
import * as z from "zod/mini";
import { StoreError } from "../index.ts";

/** The gRPC codes INVALID_ARGUMENT, PERMISSION_DENIED and UNAUTHENTICATED. */
const REFUSALS = [3, 7, 16];
const RESOURCE_EXHAUSTED = 8;
export const UNAVAILABLE = 14;
/** The extended key usages clientAuth and anyExtendedKeyUsage. */
const CLIENT_USAGES = ["1.3.6.1.5.5.7.3.2", "2.5.29.37.0"];

export const WRONG_PORT_ADVICE =
  "check that the URL is among etcd's --listen-client-urls, or its --listen-client-http-urls if it has those";

const status = z.object({ code: z.optional(z.number()), message: z.string() });
const failure = z.union([z.object({ error: status }), status]);

/** A gRPC status, as the gateway passed it on. */
export class GatewayError extends StoreError {
  readonly code: number;

  constructor(code: number, message: string) {
    const advice = code === RESOURCE_EXHAUSTED ? "; see etcdctl alarm list" : "";
    super(REFUSALS.includes(code) ? "refused" : "unavailable", `${message}${advice}`);
    this.code = code;
  }
}

export function refusalOf(body: string, httpCode?: number): Error {
  const said = failure.safeParse(parseJson(body)).data;
  if (!said) return new Error(`it answered ${JSON.stringify(body.trim().slice(0, 200))}; ${adviceFor(httpCode)}`);
  const { code = 0, message } = "error" in said ? said.error : said;
  return new GatewayError(code, message);
}

function adviceFor(httpCode: number | undefined): string {
  if (httpCode === 404) {
    return "its JSON gateway is off, or this is not its client port; set enable-grpc-gateway: true, which etcd 3.4 leaves off when it has a --config-file";
  }
  if (httpCode === 400) {
    return "check that the URL's scheme is that port's, and that etcdctl auth status says false: podwire does not support etcd's users";
  }
  return WRONG_PORT_ADVICE;
}

/**
 * The error for a gateway that cannot reach etcd. It calls its own member as a client, and presents the member's server
 * certificate.
 */
export function gatewayCutOff(refusal: GatewayError, server: PeerCertificate): Error {
  const servesClients = server.ext_key_usage?.some((usage) => CLIENT_USAGES.includes(usage)) ?? true;
  const cause = servesClients
    ? "unless etcd is stopping, its --trusted-ca-file lacks the CA of its own --cert-file; add that CA"
    : "etcd's own --cert-file lacks the extended key usage clientAuth; reissue it with serverAuth and clientAuth";
  return new Error(`its JSON gateway cannot connect to etcd itself: ${cause} (${refusal.message})`);
}

/** Undefined for text that is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
