import { once } from "node:events";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import https from "node:https";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { beforeAll, expect, test, vi } from "vitest";
import { createRecorder } from "../../controller/runtime/events.ts";
import { Informer } from "../../controller/runtime/informer.ts";
import { openStore } from "../../controller/runtime/open-store.ts";
import { electionContract } from "../contracts/election.ts";
import { NODES, record, storeContract, uniqueName, WIDGETS } from "../contracts/store.ts";
import { capturedLog, eventually, suiteScope, testScope } from "../support/index.ts";
import { type ControlPlane, startControlPlane } from "./harness/index.ts";

const suite = suiteScope();
let plane: ControlPlane;
let kubeconfig: string;

async function open(options = {}, file = kubeconfig) {
  vi.stubEnv("KUBECONFIG", file);
  const store = await openStore("kubernetes", options);
  suite.defer(store.close);
  return store;
}

async function define({ apiVersion, kind, plural }) {
  const [group, name] = apiVersion.split("/");
  const schema = { openAPIV3Schema: { type: "object", "x-kubernetes-preserve-unknown-fields": true } };
  const versions = [{ name, served: true, storage: true, schema, subresources: { status: {} } }];
  await plane.apply({
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    metadata: { name: `${plural}.${group}` },
    spec: { group, scope: "Cluster", names: { kind, plural }, versions },
  });
  await eventually(() => plane.kubectl(["get", "--raw", `/apis/${apiVersion}/${plural}`]));
}

/** A store that is reached through a relay, whose connections can be made to fall silent without closing. */
async function relayed() {
  const { port } = new URL(JSON.parse(readFileSync(kubeconfig, "utf8")).clusters[0].cluster.server);
  const pairs = [];
  const server = createServer((near) => {
    const far = connect(Number(port), "127.0.0.1");
    for (const end of [near, far]) end.on("error", () => [near, far].map((each) => each.destroy()));
    near.pipe(far).pipe(near);
    pairs.push([near, far]);
  });
  await once(server.listen({ host: "127.0.0.1", port: 0, signal: testScope().signal() }), "listening");
  testScope().defer(() => pairs.flat().map((end) => end.destroy()));
  return {
    store: await open({ apiServer: `https://localhost:${server.address().port}` }),
    connections: () => pairs.length,
    stall: () => pairs.flat().map((end) => end.unpipe().pause()),
  };
}

beforeAll(async () => {
  plane = await startControlPlane(suite);
  kubeconfig = await plane.loopbackKubeconfig();
  await define(WIDGETS);
}, 1_800_000);

storeContract(open);
electionContract(open);

test("a silent watch resumes and misses nothing, a silent request ends, and a quiet watch never relists", async () => {
  const [silent, quiet, asking, direct] = [await relayed(), await relayed(), await relayed(), await open()];
  const [first, second] = [uniqueName(), uniqueName()];
  const quietly = await record(quiet.store, NODES, { "metadata.name": second });
  const { told } = await record(silent.store, NODES, { "metadata.name": first });
  await direct.create(NODES, { metadata: { name: first } });
  await eventually(() => told.length === 3);
  await asking.store.get(NODES, { name: first });
  silent.stall();
  asking.stall();
  await direct.delete(NODES, { name: first }, (await direct.get(NODES, { name: first })).metadata.resourceVersion);

  await expect(asking.store.get(NODES, { name: first })).rejects.toMatchObject({ failure: "unavailable" });
  expect(await asking.store.get(NODES, { name: first })).toBeUndefined();
  expect(told).toHaveLength(3);
  await eventually(() => expect(told).toEqual(["begin", "synced", `put ${first}`, `remove ${first}`]), 30_000);

  await direct.create(NODES, { metadata: { name: second } });
  await eventually(() => expect(quietly.told).toEqual(["begin", "synced", `put ${second}`]));
  // One for the list, and one for the watch.
  expect(quiet.connections()).toBe(2);
});

test("watches share a connection, a hundred to each", async () => {
  const { store, connections } = await relayed();
  const name = uniqueName();
  const watches = [];
  for (let n = 0; n < 120; n++) watches.push(await record(store, NODES, { "metadata.name": name }));
  await store.create(NODES, { metadata: { name } });
  await eventually(() => watches.every(({ told }) => told.includes(`put ${name}`)));
  expect(connections()).toBe(3);
});

test("behind a proxy that speaks only HTTP/1.1, a watch works, and is renewed often enough to notice silence", async () => {
  const { server: url, "certificate-authority": ca } = JSON.parse(readFileSync(kubeconfig, "utf8")).clusters[0].cluster;
  const identity = { cert: readFileSync(ca), key: readFileSync(ca.replace(/crt$/, "key")) };
  const asked: string[] = [];
  const proxy = https.createServer(identity, (request, response) => {
    asked.push(request.url);
    const onward = https.request(url + request.url, { headers: request.headers, ca: identity.cert }, (answer) => {
      response.writeHead(answer.statusCode, answer.headers).flushHeaders();
      answer.pipe(response);
    });
    response.on("close", () => onward.destroy());
    onward.on("error", () => response.destroy()).end();
  });
  await once(proxy.listen({ host: "127.0.0.1", port: 0, signal: testScope().signal() }), "listening");
  const name = uniqueName();
  const store = await open({ apiServer: `https://localhost:${proxy.address().port}` });
  const { told } = await record(store, NODES, { "metadata.name": name });
  await (await open()).create(NODES, { metadata: { name } });
  await eventually(() => expect(told).toEqual(["begin", "synced", `put ${name}`]));
  expect(asked.at(-1)).toMatch(/watch=1&timeoutSeconds=2[0-5]$/);
});

test("requests share one connection", async () => {
  const { store, connections } = await relayed();
  for (let n = 0; n < 10; n++) await store.get(NODES, { name: "absent" });
  expect(connections()).toBe(1);
});

test("a kind that is not installed is missing, or empty where it is optional, until it is installed", async () => {
  const store = await open();
  const kind = { apiVersion: "late.podwire.io/v1", kind: "Gadget", plural: "gadgets" };
  await expect(store.get(kind, { name: "a" })).rejects.toMatchObject({ failure: "missing" });
  const options = { read: ({ metadata }) => metadata.name, onChange() {}, log: capturedLog().log };
  const [optional, needed] = [true, false].map((optional) => new Informer(store, kind, { ...options, optional }));
  for (const informer of [optional, needed]) informer.run(testScope().signal());
  await eventually(() => optional.synced && needed.problem.includes("CustomResourceDefinition"));
  expect([optional.problem, needed.synced]).toEqual([undefined, false]);
  await define(kind);
  await store.create(kind, { metadata: { name: "a" } });
  await eventually(() => optional.get("a") === "a" && needed.get("a") === "a", 30_000);
});

test("kubectl describe shows a warning on a Node and on a custom object", async () => {
  const store = await open();
  const { warn } = createRecorder(store, "podwire-controller", capturedLog().log);
  for (const kind of [NODES, WIDGETS]) {
    const { name, uid } = (await store.create(kind, { metadata: { name: uniqueName() } })).metadata;
    warn({ ...kind, name, uid }, "PoolFull", "no block is free");
    await eventually(async () =>
      expect(await plane.kubectl(["describe", kind.plural, name])).toMatch(
        /Warning +PoolFull .* podwire-controller +no block is free/,
      ),
    );
  }
});

test("a wrong token is refused with advice, from the first of several files, saved as UTF-16", async () => {
  const file = join(testScope().tempDir(), "config");
  writeFileSync(file, "\ufeffusers:\r\n- name: test\r\n  user: {token: wrong}\r\n", "utf16le");
  const store = await open({}, `${file}:${file}.absent:${kubeconfig}`);
  await expect(store.get(NODES, { name: "a" })).rejects.toMatchObject({
    failure: "refused",
    message: expect.stringContaining("check the token"),
  });
});

test("in a pod it uses the service account, and takes up a rotated token", async () => {
  await plane.kubectl([
    "create",
    "clusterrolebinding",
    "pod",
    "--clusterrole=cluster-admin",
    "--serviceaccount=default:default",
  ]);
  const account = testScope().tempDir();
  copyFileSync(
    JSON.parse(readFileSync(kubeconfig, "utf8")).clusters[0].cluster["certificate-authority"],
    join(account, "ca.crt"),
  );
  writeFileSync(join(account, "namespace"), "default");
  writeFileSync(join(account, "token"), "expired");
  writeFileSync(join(account, "next"), await plane.kubectl(["create", "token", "default"]));
  const script = `
    const { openStore } = await import(${JSON.stringify(join(import.meta.dirname, "../../controller/runtime/open-store.ts"))});
    const store = await openStore("kubernetes", {});
    const ask = () => store.get(${JSON.stringify(NODES)}, { name: "absent" }).then(() => "answered", (error) => error.failure);
    const before = await ask();
    (await import("node:fs")).renameSync("next", "token");
    console.log(store.namespace, before, await ask());
    store.close();`;
  const mount = 'mount -t tmpfs tmpfs /run && mkdir -p "$0" && mount --bind . "$0" && exec "$@"';
  const inPod = ["unshare", "--mount", "sh", "-c", mount, "/var/run/secrets/kubernetes.io/serviceaccount"];
  const { hostname, port } = new URL(plane.server);
  const env = { KUBECONFIG: undefined, KUBERNETES_SERVICE_HOST: hostname, KUBERNETES_SERVICE_PORT: port };
  const output = await plane.namespace.run([...inPod, process.execPath, "--input-type=module", "-e", script], {
    env,
    cwd: account,
  });
  expect(output).toBe("default refused answered");
});

test("there is no falling back to plain HTTP or to localhost", async () => {
  const empty = join(testScope().tempDir(), "config");
  await expect(open({ apiServer: "http://127.0.0.1:1" })).rejects.toThrow(/not an https URL/);
  await expect(open({}, empty)).rejects.toThrow(/KUBECONFIG names .* does not exist/);
  writeFileSync(empty, "kind: Config\n");
  await expect(open({}, empty)).rejects.toThrow(/selects no cluster/);
});

test("a client that is throttled waits as it is told, and its requests succeed", async () => {
  const [apiVersion, metadata] = ["flowcontrol.apiserver.k8s.io/v1", { name: "throttled" }];
  const config = JSON.parse(readFileSync(kubeconfig, "utf8"));
  config.users[0].user.as = "throttled";
  const file = join(testScope().tempDir(), "config");
  writeFileSync(file, JSON.stringify(config));
  await plane.kubectl(["create", "clusterrolebinding", "throttled", "--clusterrole=cluster-admin", "--user=throttled"]);
  const resourceRules = [{ verbs: ["*"], apiGroups: ["*"], resources: ["*"], clusterScope: true }];
  const limited = { nominalConcurrencyShares: 0, borrowingLimitPercent: 0, limitResponse: { type: "Reject" } };
  const rules = [{ subjects: [{ kind: "User", user: metadata }], resourceRules }];
  await plane.apply(
    { apiVersion, kind: "PriorityLevelConfiguration", metadata, spec: { type: "Limited", limited } },
    {
      apiVersion,
      kind: "FlowSchema",
      metadata,
      spec: { matchingPrecedence: 10, priorityLevelConfiguration: metadata, rules },
    },
  );
  const store = await open({}, file);
  const made = await store.create(NODES, { metadata });
  const wasThrottled = async () =>
    (await plane.kubectl(["get", "--raw", "/metrics"])).includes('rejected_requests_total{flow_schema="throttled"');
  // The level has one seat, so it takes requests that overlap to be turned away.
  for (let round = 0; !(await wasThrottled()); round++) {
    expect(round).toBeLessThan(50);
    expect(await Promise.all([1, 2, 3, 4].map(() => store.get(NODES, metadata)))).toEqual(Array(4).fill(made));
  }
});

test("an informer keeps its cache while the API server is away, says so, and catches up", async () => {
  const store = await open();
  const [before, after] = [uniqueName(), uniqueName()];
  await store.create(NODES, { metadata: { name: before } });
  const informer = new Informer(store, NODES, { read: () => true, onChange() {}, log: capturedLog().log });
  informer.run(testScope().signal());
  await eventually(() => informer.synced);
  await plane.killApiServer();
  await eventually(() => informer.problem !== undefined);
  expect(informer.get(before)).toBe(true);
  await plane.startApiServer();
  await store.create(NODES, { metadata: { name: after } });
  await eventually(() => informer.get(after) === true && informer.problem === undefined, 30_000);
});
