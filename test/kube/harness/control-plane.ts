import { generateKeyPairSync, randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Family } from "@podwire/shared/ip";
import { eventually } from "../../support/eventually.ts";
import type { Daemon } from "../../support/process.ts";
import type { Scope } from "../../support/scope.ts";
import { relay, writeKubeconfig } from "./kubeconfig.ts";
import { kubectlOf } from "./kubectl.ts";
import { createNetwork, type Host } from "./network.ts";
import { tools } from "./tools.ts";

export interface ControlPlaneOptions {
  dualStack?: boolean;
  /** No host, API server or Service has an IPv4 address. */
  ipv6Only?: boolean;
  /** The ranges from which the controller manager gives nodes podCIDRs. By default it gives none. */
  clusterCidr?: string;
  /** Also runs the controller manager and the scheduler. */
  controllers?: boolean;
}

export type ControlPlane = Awaited<ReturnType<typeof startControlPlane>>;

const API_PORT = 6443;
const START_MS = 120_000;
const SERVICE_RANGES = { 4: "10.96.0.0/16", 6: "fd00:10:96::/112" };

/** Starts etcd and kube-apiserver in a namespace of their own. Everything stops with the scope. */
export async function startControlPlane(scope: Scope, options: ControlPlaneOptions = {}) {
  const { dualStack = false, ipv6Only = false, clusterCidr, controllers = false } = options;
  const families: Family[] = dualStack ? [4, 6] : [ipv6Only ? 6 : 4];
  const bin = await tools("kubernetes");
  const dir = scope.tempDir();
  const { namespace, gateways, addHost } = await createNetwork(scope, families);
  const [address] = gateways;
  const server = `https://${ipv6Only ? `[${address}]` : address}:${API_PORT}`;
  const token = writeCredentials(dir);
  const kubeconfig = writeKubeconfig(dir, server, { token });

  const client = await kubectlOf(namespace, kubeconfig);
  const { kubectl, apply } = client;

  function launch(program: string, flags: string[]): Daemon {
    const daemon = namespace.start([join(bin, program), ...flags]);
    // Nothing here is worth a graceful shutdown, which waits for open watches.
    scope.defer(() => daemon.stop("SIGKILL"));
    return daemon;
  }

  let apiServer: Daemon;
  async function startApiServer(timeoutMs = START_MS): Promise<void> {
    apiServer = launch("kube-apiserver", apiServerFlags(dir, address, families));
    await eventually(() => kubectl(["get", "--raw=/readyz"]), timeoutMs).catch((cause) => {
      throw new Error(`kube-apiserver did not become ready:\n${apiServer.log().slice(-4000)}`, { cause });
    });
  }

  launch("server", [`--data-dir=${dir}/etcd`, "--unsafe-no-fsync", "--log-level=error"]);
  await startApiServer();
  if (controllers) {
    const common = [`--kubeconfig=${kubeconfig}`, "--leader-elect=false", "--secure-port=0"];
    launch("kube-scheduler", common);
    launch("kube-controller-manager", [
      ...common,
      `--root-ca-file=${dir}/apiserver.crt`,
      `--flex-volume-plugin-dir=${dir}/flex`,
      ...(clusterCidr ? ["--allocate-node-cidrs", `--cluster-cidr=${clusterCidr}`] : []),
    ]);
    await eventually(() => kubectl(["get", "serviceaccount", "default"]), START_MS);
  } else {
    await eventually(() => apply({ apiVersion: "v1", kind: "ServiceAccount", metadata: { name: "default" } }));
  }

  return {
    scope,
    /** Where the control plane runs. A process here, or on any host, can use the kubeconfigs. */
    namespace,
    server,
    /** An administrator's. */
    kubeconfig,
    ...client,
    addHost,
    killApiServer: () => apiServer.stop("SIGKILL"),
    startApiServer,

    /** A host and its Node object, with no kubelet. */
    async addBareNode(name: string): Promise<Host> {
      const host = await addHost(name);
      const addresses = host.addresses.map((address) => ({ type: "InternalIP", address }));
      const node = { apiVersion: "v1", kind: "Node", metadata: { name }, status: { addresses } };
      await kubectl(["create", "-f", "-"], { input: JSON.stringify(node) });
      return host;
    },

    /** For an account in kube-system. With `node`, its token names that Node, as the token of a pod there would. */
    async serviceAccountKubeconfig(name: string, { node }: { node?: string } = {}): Promise<string> {
      const bound = node ? ["--bound-object-kind=Node", `--bound-object-name=${node}`] : [];
      const issued = await kubectl(["create", "token", name, "-n", "kube-system", ...bound]);
      return writeKubeconfig(dir, server, { token: issued });
    },

    kubeletKubeconfig: (node: string) =>
      writeKubeconfig(dir, server, { token, as: `system:node:${node}`, "as-groups": ["system:nodes"] }),

    /** An administrator's, for a client in the test's own process. It goes through that process's event loop. */
    loopbackKubeconfig: async () =>
      writeKubeconfig(dir, `https://localhost:${await relay(namespace, API_PORT)}`, { token }),
  };
}

/** Writes the key that signs service accounts' tokens, and gives the administrator's token. */
function writeCredentials(dir: string): string {
  const token = randomUUID();
  writeFileSync(`${dir}/tokens.csv`, `${token},admin,admin,system:masters\n`);
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  writeFileSync(`${dir}/accounts.key`, privateKey.export({ type: "sec1", format: "pem" }));
  return token;
}

function apiServerFlags(dir: string, address: string, families: Family[]): string[] {
  return [
    "--etcd-servers=http://127.0.0.1:2379",
    `--cert-dir=${dir}`,
    `--advertise-address=${address}`,
    `--secure-port=${API_PORT}`,
    `--token-auth-file=${dir}/tokens.csv`,
    "--authorization-mode=Node,RBAC",
    "--enable-admission-plugins=NodeRestriction",
    "--allow-privileged",
    `--service-cluster-ip-range=${families.map((family) => SERVICE_RANGES[family])}`,
    `--service-account-key-file=${dir}/accounts.key`,
    `--service-account-signing-key-file=${dir}/accounts.key`,
    "--service-account-issuer=https://kubernetes.default.svc",
    "--kubelet-preferred-address-types=InternalIP",
  ];
}
