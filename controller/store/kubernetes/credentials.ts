import { existsSync, readFileSync } from "node:fs";
import type { RequestOptions } from "node:https";
import { isIPv6 } from "node:net";
import { homedir } from "node:os";
import { join } from "node:path";
import type { StoreOptions } from "../open.ts";

const SERVICE_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount";

/** Where the API server is, and how to prove to each other who we are. */
export interface Credentials {
  server: string;
  namespace: string;
  /** Asked for every request, because tokens and certificates rotate. */
  requestOptions(): Promise<RequestOptions>;
}

/** Looks in KUBECONFIG, then for a pod's service account, then in ~/.kube/config. `apiServer` replaces the address. */
export async function findCredentials({ apiServer, kubeconfig, context }: StoreOptions): Promise<Credentials> {
  const named = (kubeconfig ?? process.env.KUBECONFIG)?.split(":").filter(Boolean) ?? [];
  if (named.length === 0 && !context && existsSync(join(SERVICE_ACCOUNT, "token"))) return serviceAccount(apiServer);
  const files = (named.length > 0 ? named : [join(homedir(), ".kube/config")]).filter((file) => existsSync(file));
  if (files.length === 0) {
    throw new Error(
      named.length > 0
        ? `${kubeconfig ? "--kubeconfig" : "KUBECONFIG"} names ${named.join(" and ")}, which does not exist; point it at a kubeconfig file`
        : "found no Kubernetes credentials; set KUBECONFIG, run in a pod with a service account, or use --store dir:PATH",
    );
  }
  // The client library costs more memory than the rest of the agent, and a pod has no need of it.
  const { fromKubeconfig } = await import("./kubeconfig.ts");
  return fromKubeconfig(files, apiServer, context);
}

function serviceAccount(apiServer: string | undefined): Credentials {
  const read = (name: string): string => readFileSync(join(SERVICE_ACCOUNT, name), "utf8").trim();
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = "443" } = process.env;
  const server = apiServer ?? (host && `https://${isIPv6(host) ? `[${host}]` : host}:${port}`);
  if (!server) throw new Error("KUBERNETES_SERVICE_HOST is not set; give the API server's address with --api-server");
  return {
    server,
    namespace: read("namespace"),
    requestOptions: async () => ({ ca: read("ca.crt"), headers: { Authorization: `Bearer ${read("token")}` } }),
  };
}
