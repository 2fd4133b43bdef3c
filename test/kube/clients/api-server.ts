import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { eventually, Namespace, type Scope } from "../../support/index.ts";
import { MANIFESTS } from "../harness/podwire.ts";
import { tools } from "../harness/tools.ts";
import { createPki, read } from "./pki.ts";

/** Not loopback, which Go never sends to a proxy. */
export const ADDRESS = "192.0.2.1";
/** In the server's certificate, but only a proxy leads there. */
export const HIDDEN_ADDRESS = "198.51.100.1";
export const PORT = 6443;

export type ApiServer = Awaited<ReturnType<typeof startApiServer>>;

/**
 * A kube-apiserver whose certificate is from an intermediate CA. It knows the tokens `alice` and `bob`, takes client
 * certificates, and records who lists Nodes.
 */
export async function startApiServer(scope: Scope) {
  const [bin, dir, pki] = [await tools("kubernetes"), scope.tempDir(), createPki(scope)];
  const namespace = await Namespace.create(scope, "clients");
  await namespace.ip(`address add ${ADDRESS}/32 dev lo`);
  const root = await pki.issue("root");
  const ca = await pki.issue("intermediate", root);
  const names = `subjectAltName=IP:${ADDRESS},IP:${HIDDEN_ADDRESS},DNS:api.test`;
  const serving = await pki.issue("server", ca, [names]);
  const write = (name: string, text: string): string => {
    writeFileSync(join(dir, name), text);
    return join(dir, name);
  };
  const rules = [{ level: "Metadata", verbs: ["list"], resources: [{ resources: ["nodes"] }] }];
  const policy = { apiVersion: "audit.k8s.io/v1", kind: "Policy", omitStages: ["RequestReceived"], rules };
  const commands = [
    ["server", `--data-dir=${dir}/etcd`, "--unsafe-no-fsync", "--log-level=error"],
    [
      ...["kube-apiserver", "--etcd-servers=http://127.0.0.1:2379", `--advertise-address=${ADDRESS}`],
      `--tls-cert-file=${write("chain.crt", read(serving.crt) + read(ca.crt))}`,
      ...[`--tls-private-key-file=${serving.key}`, `--client-ca-file=${ca.crt}`, "--authorization-mode=RBAC"],
      `--token-auth-file=${write("tokens.csv", "alice,alice,1,system:masters\nbob,bob,2,system:masters\n")}`,
      ...[`--service-account-key-file=${root.crt}`, `--service-account-signing-key-file=${root.key}`],
      ...["--service-account-issuer=https://api.test", "--service-cluster-ip-range=10.96.0.0/16"],
      ...[`--audit-policy-file=${write("audit.json", JSON.stringify(policy))}`, `--audit-log-path=${dir}/audit.log`],
    ],
  ];
  const daemons = commands.map(([program, ...flags]) => {
    const daemon = namespace.start([join(bin, program), ...flags]);
    scope.defer(() => daemon.stop("SIGKILL"));
    return daemon;
  });

  const server = `https://${ADDRESS}:${PORT}`;
  const kubectl = [join(bin, "kubectl"), `--cache-dir=${dir}/cache`];
  const asAlice = [...kubectl, `--server=${server}`, `--certificate-authority=${root.crt}`, "--token=alice"];
  const admin = (...args: string[]) => namespace.run([...asAlice, ...args], { env: NO_SETTINGS });
  await eventually(() => admin("get", "--raw=/readyz"), 120_000).catch((cause) => {
    throw new Error(`kube-apiserver did not become ready:\n${daemons[1].log().slice(-4000)}`, { cause });
  });
  await admin("create", "-f", join(MANIFESTS, "crds"));
  await admin("wait", "--for=condition=Established", "crd", "--all");

  return {
    ...{ namespace, server, pki, root, ca, serving, kubectl },
    /** Who has listed Nodes so far, by the server's own audit log. */
    callers: () =>
      read(`${dir}/audit.log`)
        .split("\n")
        .slice(0, -1)
        .map((line) => JSON.parse(line))
        .filter(({ user }) => user.username !== "system:apiserver")
        .map(({ user, impersonatedUser }) => impersonatedUser ?? user),
  };
}

/** Takes away what the machine's own environment would tell a client. */
export const NO_SETTINGS = Object.fromEntries(
  ["KUBECONFIG", "KUBERNETES_SERVICE_HOST", "SSL_CERT_FILE", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"]
    .flatMap((name) => [name, name.toLowerCase()])
    .map((name) => [name, undefined]),
);
