// etcd as people set it up. gRPC, which etcdctl speaks, works in every one of these; the JSON gateway does not.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { NODES } from "../../contracts/store.ts";
import { eventually, Namespace, PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { relay } from "../harness/kubeconfig.ts";
import { tools } from "../harness/tools.ts";
import { ADDRESS, HIDDEN_ADDRESS, NO_SETTINGS } from "./api-server.ts";
import { createPki } from "./pki.ts";
import { httpProxy } from "./proxies.ts";

const URL = `https://${ADDRESS}:2379`;
const NAMES = `subjectAltName=IP:${ADDRESS},IP:${HIDDEN_ADDRESS},IP:127.0.0.1`;
const suite = suiteScope();
let [program, pki, ca, server, client] = [];

beforeAll(async () => {
  program = join(await tools("kubernetes"), "server");
  pki = createPki(suite);
  ca = await pki.issue("intermediate", await pki.issue("root"));
  server = await pki.issue("server", ca, [NAMES, "extendedKeyUsage=serverAuth,clientAuth"]);
  client = await pki.issue("client", ca, ["extendedKeyUsage=clientAuth"]);
}, 1_800_000);

async function startEtcd(own = server, settings = {}) {
  const namespace = await Namespace.create(testScope(), "etcd");
  await namespace.ip(`address add ${ADDRESS}/32 dev lo`);
  const dir = testScope().tempDir();
  const tls = { "cert-file": own.crt, "key-file": own.key, "trusted-ca-file": ca.crt, "client-cert-auth": true };
  const config = {
    ...{ "data-dir": `${dir}/data`, "listen-client-urls": URL, "advertise-client-urls": URL },
    ...{ "client-transport-security": tls, "enable-grpc-gateway": true, ...settings },
  };
  writeFileSync(`${dir}/config`, JSON.stringify(config));
  const daemon = namespace.start([program, `--config-file=${dir}/config`], { env: NO_SETTINGS });
  testScope().defer(() => daemon.stop("SIGKILL"));
  await eventually(() => daemon.log().includes("serving client traffic"), 60_000);

  const get = ({ url = URL, trusted = ca, pair = client, env = {} } = {}) => {
    const flags = [`--etcd-ca=${trusted.crt}`, `--etcd-cert=${pair.crt}`, `--etcd-key=${pair.key}`];
    const command = [PODWIRE, "get", "nodes", `--store=etcd:${url}`, ...flags];
    return namespace.attempt(command, { env: { ...NO_SETTINGS, ...env } });
  };
  const curl = ["curl", "-sS", "--fail-with-body", "--cacert", ca.crt, "--cert", client.crt, "--key", client.key];
  const ask = (path, body) =>
    namespace.run([...curl, "-d", JSON.stringify(body), `${URL}/v3/${path}`], { env: NO_SETTINGS });
  return { namespace, get, ask };
}

async function expectFailure(outcome, message) {
  const { exitCode, stderr } = await outcome;
  expect(stderr).toMatch(message);
  expect(exitCode).toBe(3);
  return stderr;
}

test("an intermediate CA with no root is trusted, and each fault in the certificates is named", async () => {
  const { get } = await startEtcd();
  expect(await get()).toMatchObject({ exitCode: 0 });
  await expectFailure(get({ trusted: client }), /from another CA; check --etcd-ca/);
  await expectFailure(get({ pair: await pki.issueExpired("old", ca) }), /certificate expired.*--etcd-cert/);
  await expectFailure(get({ pair: { crt: client.crt, key: server.key } }), /must be a pair/);
  await expectFailure(get({ url: "https://127.0.0.1:2380" }), /check that this port speaks TLS/);
});

test("HTTPS_PROXY serves only where there is no direct way", async () => {
  const { namespace, get } = await startEtcd(server, { "listen-client-urls": "https://0.0.0.0:2379" });
  const { address, asked } = await httpProxy(namespace, 2379);
  const env = { HTTPS_PROXY: `http://${address}` };
  expect([(await get({ env })).exitCode, asked]).toEqual([0, []]);
  expect(await get({ env, url: `https://${HIDDEN_ADDRESS}:2379` })).toMatchObject({ exitCode: 0 });
  expect(asked).toContain(`${HIDDEN_ADDRESS}:2379`);
});

test("a server certificate without clientAuth is named, and podwire's flags are not", async () => {
  const { namespace, get } = await startEtcd(await pki.issue("narrow", ca, [NAMES, "extendedKeyUsage=serverAuth"]), {
    "listen-client-urls": "https://0.0.0.0:2379",
  });
  expect(await expectFailure(get(), /--cert-file lacks the extended key usage clientAuth/)).not.toContain("--etcd-");

  // A daemon asks again, over connections that are reused or new.
  const options = { etcdCa: ca.crt, etcdCert: client.crt, etcdKey: client.key };
  const store = await openStore(`etcd:https://127.0.0.1:${await relay(namespace, 2379)}`, options);
  testScope().defer(store.close);
  const ask = () => expect(store.get(NODES, { name: "a" })).rejects.toThrow(/lacks the extended key usage/);
  for (let round = 0; round < 3; round++) await Promise.all([ask(), ask()]);
});

test("a server certificate from a CA that etcd itself does not trust is named", async () => {
  const other = await pki.issue("other");
  const { get } = await startEtcd(await pki.issue("foreign", other, [NAMES]));
  await expectFailure(get({ trusted: other }), /--trusted-ca-file lacks the CA of its own --cert-file/);
});

test("a gateway that is off is named", async () => {
  const { get } = await startEtcd(server, { "enable-grpc-gateway": false });
  await expectFailure(get(), /JSON gateway is off.*enable-grpc-gateway: true.*3\.4.*--config-file/);
});

test("a port that serves gRPC alone is named", async () => {
  const url = `https://${ADDRESS}:2381`;
  const { get } = await startEtcd(server, { "listen-client-http-urls": url });
  await expectFailure(get(), /--listen-client-http-urls/);
  await eventually(async () => expect(await get({ url })).toMatchObject({ exitCode: 0 }));
});

test("etcd's own authentication is named", async () => {
  const { get, ask } = await startEtcd();
  await ask("auth/user/add", { name: "root", password: "test" });
  await ask("auth/role/add", { name: "root" });
  await ask("auth/user/grant", { user: "root", role: "root" });
  await ask("auth/enable", {});
  await expectFailure(get(), /does not support etcd's users/);
});
