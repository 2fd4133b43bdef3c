// A kubeconfig's context as Credentials, with client-go's order of precedence among the ways to log in.
import type { OutgoingHttpHeaders } from "node:http";
import { messageOf, readTextFile } from "@podwire/shared/system/text";
import type { Credentials, Identity } from "../../http/credentials.ts";
import { isLoopback, parseProxy, type Route, routesTo } from "../../http/proxy.ts";
import { readPem, requirePem } from "../../http/tls.ts";
import { providerAuthorization } from "./auth-provider.ts";
import { ExecPlugin } from "./exec.ts";
import { loadKubeconfig } from "./load.ts";
import type { Cluster, User } from "./schema.ts";

const MAX_TOKEN_BYTES = 2 ** 20;
const EXEC_EXTENSION = "client.authentication.k8s.io/exec";

export interface KubeconfigOptions {
  context: string | undefined;
  apiServer: URL | undefined;
  attended: boolean;
  closed: AbortSignal;
}

/** A user's part of an Identity. */
interface Login {
  authorization?: string;
  cert?: string;
  key?: string;
  invalidate?(): void;
}

export function fromKubeconfig(files: string[], options: KubeconfigOptions): Credentials {
  const { cluster, user, userName, namespace = "kube-system" } = loadKubeconfig(files, options.context);
  const url = options.apiServer ?? serverUrl(cluster);
  const isPlain = url.protocol === "http:";
  if (!user && !isPlain) {
    throw new Error(`${files.join(":")} has no user ${JSON.stringify(userName)}; kubectl config get-users lists them`);
  }
  const headers = impersonationHeaders(user ?? {});
  const logIn = loginOf(user ?? {}, () => clusterInfo(cluster, options.apiServer), options);

  async function identity(): Promise<Identity> {
    // As with kubectl, no secret is sent in the clear.
    if (isPlain) return { headers, certificates: {} };
    const ca = pemOf(cluster, "certificate-authority");
    const { authorization, cert, key, invalidate } = await logIn();
    return {
      headers: { ...headers, ...(authorization && { Authorization: authorization }) },
      certificates: { ca, cert, key },
      invalidate,
    };
  }

  return {
    server: {
      url,
      routes: routesOf(cluster, url),
      tlsName: cluster["tls-server-name"],
      insecure: cluster["insecure-skip-tls-verify"],
    },
    namespace,
    settingNames: {
      ca: "the kubeconfig's certificate-authority",
      client: "the kubeconfig's client-certificate",
      serverName: "the kubeconfig's server or tls-server-name",
    },
    identity,
  };
}

/** The cluster's server URL. Plain HTTP is for `kubectl proxy`. No API server offers it. */
function serverUrl({ server = "" }: Cluster): URL {
  const url = URL.parse(server.includes("://") ? server : `http://${server}`);
  if (url && (url.protocol === "https:" || (url.protocol === "http:" && isLoopback(url)))) return url;
  const shown = JSON.stringify(server.replace(/[^/]*@/, ""));
  throw new Error(`the kubeconfig's server ${shown} is not an https URL; write it like https://192.0.2.1:6443`);
}

function routesOf(cluster: Cluster, url: URL): Route[] {
  if (!cluster["proxy-url"]) return routesTo(url, process.env, "proxy");
  const proxy = parseProxy(cluster["proxy-url"]);
  if (proxy) return [{ proxy, setting: "proxy-url" }];
  throw new Error("the kubeconfig's proxy-url is not a URL; write it like http://192.0.2.1:3128");
}

function loginOf(user: User, cluster: () => object, options: KubeconfigOptions): () => Promise<Login> {
  const hasCertificate = user["client-certificate"] ?? user["client-certificate-data"];
  const written = writtenAuthorization(user);
  if (user.exec && !written && !hasCertificate) {
    const plugin = new ExecPlugin(user.exec, cluster, options);
    return async () => {
      const credential = await plugin.credential();
      const { token, cert, key } = credential;
      return { authorization: token && bearer(token), cert, key, invalidate: () => plugin.invalidate(credential) };
    };
  }
  const provider = user["auth-provider"];
  const authorize = written ?? (provider && providerAuthorization(provider));
  return async () => {
    if (!hasCertificate) return { authorization: await authorize?.() };
    const [cert, key] = [pemOf(user, "client-certificate"), pemOf(user, "client-key")];
    if (!key) throw new Error("the kubeconfig's user has a client certificate and no key; add client-key");
    return { authorization: await authorize?.(), cert, key };
  };
}

/** The Authorization header of a user whose token or password is written down. */
function writtenAuthorization(user: User): (() => string) | undefined {
  const { token, username = "", password = "" } = user;
  const file = user.tokenFile ?? (token ? undefined : user["token-file"]);
  if (file) return tokenFileReader(file, token);
  if (token) return () => bearer(token);
  return username ? () => `Basic ${Buffer.from(`${username}:${password}`).toString("base64")}` : undefined;
}

/** Returns a reader of a token file. While the file is being replaced, it returns the last token. */
function tokenFileReader(path: string, initial: string | undefined): () => string {
  let latest = initial;
  return () => {
    try {
      latest = readTextFile(path, MAX_TOKEN_BYTES, path).trim() || latest;
    } catch (cause) {
      if (!latest) throw new Error(`cannot read the kubeconfig's tokenFile: ${messageOf(cause)}`, { cause });
    }
    if (!latest) throw new Error(`the kubeconfig's tokenFile ${path} is empty; put a token in it`);
    return bearer(latest);
  };
}

const bearer = (token: string): string => `Bearer ${token.trim()}`;

/** The PEM text of a field that is given as a file, or as base64 in FIELD-data. */
function pemOf<Field extends string>(
  entry: Partial<Record<NoInfer<Field | `${Field}-data`>, string>>,
  field: Field,
): string | undefined {
  const [path, data] = [entry[field], entry[`${field}-data`]];
  try {
    if (path) return readPem(path);
    return data && requirePem(Buffer.from(data, "base64").toString(), "it is not PEM in base64; see base64 -w0");
  } catch (cause) {
    throw new Error(`cannot read the kubeconfig's ${field}${path ? "" : "-data"}: ${messageOf(cause)}`, { cause });
  }
}

function impersonationHeaders(user: User): OutgoingHttpHeaders {
  const extras = Object.entries(user["as-user-extra"] ?? {});
  if (!user.as) {
    if (!user["as-uid"] && !user["as-groups"]?.length && extras.length === 0) return {};
    throw new Error("the kubeconfig's user has as-uid, as-groups or as-user-extra, but names nobody in as; add it");
  }
  const escaped = (key: string): string => encodeURIComponent(key).replaceAll("(", "%28").replaceAll(")", "%29");
  const headers: [string, string[] | undefined][] = [
    ["Impersonate-User", [user.as]],
    ["Impersonate-Uid", user["as-uid"] ? [user["as-uid"]] : []],
    ["Impersonate-Group", user["as-groups"]],
    ...extras.map(([key, values]): [string, string[] | undefined] => [`Impersonate-Extra-${escaped(key)}`, values]),
  ];
  // Node writes a header as Latin-1, and the server reads UTF-8.
  const asBytes = (value: string): string => Buffer.from(value).toString("latin1");
  return Object.fromEntries(headers.flatMap(([name, values]) => (values?.length ? [[name, values.map(asBytes)]] : [])));
}

/** What a plugin with provideClusterInfo is told. */
function clusterInfo(cluster: Cluster, apiServer: URL | undefined): object {
  const ca = pemOf(cluster, "certificate-authority");
  return {
    server: apiServer?.href.replace(/\/$/, "") ?? cluster.server,
    "tls-server-name": cluster["tls-server-name"],
    "insecure-skip-tls-verify": cluster["insecure-skip-tls-verify"] || undefined,
    "certificate-authority-data": ca && Buffer.from(ca).toString("base64"),
    "proxy-url": cluster["proxy-url"],
    "disable-compression": cluster["disable-compression"] || undefined,
    config: cluster.extensions?.find(({ name }) => name === EXEC_EXTENSION)?.extension ?? null,
  };
}
