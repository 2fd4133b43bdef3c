import { existsSync, readFileSync } from "node:fs";
import { isIPv6 } from "node:net";
import { homedir } from "node:os";
import { join } from "node:path";
import type { Credentials } from "../http/credentials.ts";
import { routesTo } from "../http/proxy.ts";
import type { StoreOptions } from "../options.ts";

const SERVICE_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount";

/**
 * Looks in KUBECONFIG, then for a pod's service account, then in ~/.kube/config. `apiServer` replaces the address.
 * `closed` ends a credential plugin that is still running.
 */
export async function findCredentials(options: StoreOptions, closed: AbortSignal): Promise<Credentials> {
  const { kubeconfig, context } = options;
  const apiServer = options.apiServer === undefined ? undefined : httpsUrl(options.apiServer);
  const list = kubeconfig || process.env.KUBECONFIG || "";
  const named = kubeconfig && existsSync(kubeconfig) ? [kubeconfig] : list.split(":").filter(Boolean);
  const files = (named.length > 0 ? named : [join(homedir(), ".kube/config")]).filter((file) => existsSync(file));
  if (named.length === 0 && !context && existsSync(join(SERVICE_ACCOUNT, "token"))) {
    // A login shell or sudo in a pod has the token, but not the variables.
    const url = apiServer ?? serviceUrl();
    if (url) return serviceAccount(url);
    if (files.length === 0) {
      throw new Error("KUBERNETES_SERVICE_HOST is not set; give the API server's address with --api-server");
    }
  }
  if (files.length === 0) {
    throw new Error(
      named.length > 0
        ? `${kubeconfig ? "--kubeconfig" : "KUBECONFIG"} names ${named.join(" and ")}, which does not exist; point it at a kubeconfig file`
        : "found no Kubernetes credentials; set KUBECONFIG, run in a pod with a service account, or use --store dir:PATH",
    );
  }
  const { fromKubeconfig } = await import("./kubeconfig/credentials.ts");
  return fromKubeconfig(files, { context, apiServer, attended: options.attended ?? false, closed });
}

function httpsUrl(text: string): URL {
  const url = URL.parse(text);
  if (url?.protocol === "https:") return url;
  throw new Error(`the API server ${JSON.stringify(text)} is not an https URL; write it like https://192.0.2.1:6443`);
}

function serviceUrl(): URL | undefined {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = "443" } = process.env;
  return host ? httpsUrl(`https://${isIPv6(host) ? `[${host}]` : host}:${port}`) : undefined;
}

function serviceAccount(url: URL): Credentials {
  const read = (name: string): string => readFileSync(join(SERVICE_ACCOUNT, name), "utf8").trim();
  return {
    // A cluster's network must not come to depend on a proxy that a webhook has put into every pod.
    server: { url, routes: routesTo(url, process.env, "direct") },
    namespace: read("namespace"),
    settingNames: {
      ca: "the ConfigMap kube-root-ca.crt",
      client: "the API server's address",
      serverName: "--api-server",
    },
    identity: async () => ({
      headers: { Authorization: `Bearer ${read("token")}` },
      certificates: { ca: read("ca.crt") },
    }),
  };
}
