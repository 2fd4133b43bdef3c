// Certificates as Go's TLS client takes them, since kubectl and etcdctl decide what a cluster's files look like.
import { X509Certificate } from "node:crypto";
import { createSecureContext, getCACertificates, type SecureContext } from "node:tls";
import { messageOf, readTextFile } from "@podwire/shared/system/text";
import * as z from "zod/mini";

const MAX_PEM_BYTES = 2 ** 20;
const CERTIFICATE = /-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----[^-]+-----END [A-Z0-9 ]+-----/g;

/** PEM text. Without `ca`, the system's roots are trusted. */
export interface Certificates {
  ca?: string;
  cert?: string;
  key?: string;
}

/** The settings that a user would have to change, as that user knows them. */
export interface TlsSettingNames {
  ca: string;
  client: string;
  serverName: string;
}

export function readPem(path: string): string {
  return requirePem(readTextFile(path, MAX_PEM_BYTES, path), `${path} is not a PEM file; convert it with openssl`);
}

export function requirePem(text: string, complaint: string): string {
  if (text.includes("-----BEGIN ")) return text;
  throw new Error(complaint);
}

/** Builds a TLS context. With `alsoSystem`, the system's roots are trusted beside `ca`. */
export function secureContextOf({ ca, cert, key }: Certificates, alsoSystem = false): SecureContext {
  // One by one, or a damaged certificate would hide those that follow it.
  const given = ca?.match(CERTIFICATE) ?? [];
  if (ca && given.length === 0) throw new Error("the CA holds no certificate; check that it is not a key or a request");
  const system = ca && !alsoSystem ? [] : [...getCACertificates("default"), ...getCACertificates("system")];
  try {
    // Go trusts every certificate that it is given. OpenSSL, unless told, trusts only the self-signed ones.
    return createSecureContext({ ca: [...given, ...system], cert, key, allowPartialTrustChain: true });
  } catch (cause) {
    const advice = "they must be a pair, and the key must have no passphrase";
    throw new Error(`cannot use the client certificate and key: ${reasonOf(cause)}; ${advice}`, { cause });
  }
}

/** Says so if a client certificate is outside its dates, which servers refuse without telling why. */
export function validityProblem(cert: string | undefined): string | undefined {
  if (!cert) return undefined;
  const { validFromDate: from, validToDate: to } = new X509Certificate(cert);
  if (to.getTime() < Date.now()) return `the client certificate expired at ${to.toISOString()}`;
  return from.getTime() > Date.now() ? `the client certificate is not valid until ${from.toISOString()}` : undefined;
}

const UNTRUSTED = [
  "CERT_SIGNATURE_FAILURE",
  "DEPTH_ZERO_SELF_SIGNED_CERT",
  "SELF_SIGNED_CERT_IN_CHAIN",
  "UNABLE_TO_GET_ISSUER_CERT",
  "UNABLE_TO_GET_ISSUER_CERT_LOCALLY",
  "UNABLE_TO_VERIFY_LEAF_SIGNATURE",
];
const coded = z.object({ code: z.string() });

/** Why a connection failed, with the next step where TLS is the cause. */
export function explainFailure(error: unknown, names: TlsSettingNames): string {
  if (error instanceof AggregateError) return error.errors.map((each) => explainFailure(each, names)).join(", ");
  if (error instanceof RouteError) return `${error.message}: ${explainFailure(error.cause, names)}`;
  const advice = adviceFor(coded.safeParse(error).data?.code ?? "", names);
  return advice ? `${reasonOf(error)} (${advice})` : reasonOf(error);
}

/** The failure of one route to a server, which the message names. */
export class RouteError extends Error {}

function adviceFor(code: string, names: TlsSettingNames): string | undefined {
  if (UNTRUSTED.includes(code)) return `the server's certificate is from another CA; check ${names.ca}`;
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") return `use a name that its certificate lists, in ${names.serverName}`;
  if (code === "CERT_HAS_EXPIRED" || code === "CERT_NOT_YET_VALID") {
    return "check this machine's clock, and the dates of the server's certificate and of its CA";
  }
  if (/^ERR_SSL_.*ALERT_.*(CERTIFICATE|UNKNOWN_CA)/.test(code)) {
    return `the server wants a valid client certificate from a CA that it trusts; check ${names.client}`;
  }
  const isHandshake = code === "EPROTO" || code.startsWith("ERR_SSL_");
  return isHandshake ? `check that this port speaks TLS, and ${names.client}` : undefined;
}

/** OpenSSL wraps its reason in codes and source lines, and Node adds advice about flags of its own. */
export function reasonOf(error: unknown): string {
  const message = messageOf(error).replace(/; if the root CA is installed locally.*/, "");
  return /error:[0-9A-F]{8}:[^:]*:\w*:([^:]+)/.exec(message)?.[1] ?? message.trim();
}
