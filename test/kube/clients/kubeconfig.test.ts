// kubectl is the judge: podwire must reach the API server with the same kubeconfig, and as the same user.
import { copyFileSync, existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import https from "node:https";
import { dirname, join } from "node:path";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { listAll } from "../../../controller/store/list.ts";
import { NODES } from "../../contracts/store.ts";
import { eventually, PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { relay } from "../harness/kubeconfig.ts";
import { ADDRESS, type ApiServer, HIDDEN_ADDRESS, NO_SETTINGS, PORT, startApiServer } from "./api-server.ts";
import { type Pair, read } from "./pki.ts";
import { httpProxy, listenIn, socksProxy } from "./proxies.ts";

const V1 = "client.authentication.k8s.io/v1";
const HIDDEN = `https://${HIDDEN_ADDRESS}:${PORT}`;
const LIST = ["get", "--raw=/api/v1/nodes"];
const suite = suiteScope();
let api: ApiServer;
let carol: Pair;

beforeAll(async () => {
  api = await startApiServer(suite);
  carol = await api.pki.issue("carol", api.ca, ["extendedKeyUsage=clientAuth"], "system:masters");
}, 1_800_000);

const base64 = (path) => btoa(read(path));

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text, { mode: 0o700 });
  return path;
}

function config(cluster = {}, user = { token: "alice" }) {
  return {
    clusters: [{ name: "c", cluster: { server: api.server, "certificate-authority": api.root.crt, ...cluster } }],
    users: [{ name: "u", user }],
    contexts: [{ name: "x", context: { cluster: "c", user: "u" } }],
    "current-context": "x",
  };
}

/** Writes a kubeconfig, and `files` beside it, and gives the environment that names it. */
function saved(content, files = {}) {
  const dir = testScope().tempDir();
  for (const [name, text] of Object.entries(files)) write(join(dir, name), text);
  return { KUBECONFIG: write(join(dir, "config"), typeof content === "string" ? content : JSON.stringify(content)) };
}

const beside = ({ KUBECONFIG }, name) => join(dirname(KUBECONFIG), name);
const attempt = (command, env, input?) => api.namespace.attempt(command, { env: { ...NO_SETTINGS, ...env }, input });
const podwire = (env) => attempt([PODWIRE, "get", "nodes"], env);

/** Who the API server takes the command for. */
async function callerOf(command, env) {
  const before = api.callers().length;
  const { exitCode, stderr } = await attempt(command, env);
  expect(exitCode, `${command[0]}: ${stderr}`).toBe(0);
  return eventually(() => api.callers()[before] ?? false);
}

async function bothAre(username, env, kubectlArgs = LIST) {
  const judged = await callerOf([...api.kubectl, ...kubectlArgs], env);
  expect(judged.username).toBe(username);
  expect(await callerOf([PODWIRE, "get", "nodes"], env)).toEqual(judged);
}

async function bothRefuse(env, message) {
  expect((await attempt([...api.kubectl, ...LIST], env)).exitCode).toBe(1);
  const { exitCode, stderr } = await podwire(env);
  expect(stderr).toMatch(message);
  expect(stderr).not.toContain("s3cret");
  expect(exitCode).toBe(3);
}

/** A store in this process, as a daemon has it. */
async function daemonStore(user, files, cluster = {}) {
  const server = `https://127.0.0.1:${await relay(api.namespace, PORT)}`;
  const env = saved(config({ server, "tls-server-name": "api.test", ...cluster }, user), files);
  const store = await openStore("kubernetes", { kubeconfig: env.KUBECONFIG });
  testScope().defer(store.close);
  async function caller() {
    const before = api.callers().length;
    await listAll(store, NODES);
    return (await eventually(() => api.callers()[before] ?? false)).username;
  }
  return { store, caller, path: (name) => beside(env, name) };
}

describe("the server", () => {
  const inline = (text) => ({ "certificate-authority": null, "certificate-authority-data": btoa(text) });
  const DAMAGED = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";

  test.each([
    ["an intermediate CA with no root", () => ({ "certificate-authority": api.ca.crt })],
    ["its own certificate as the CA", () => ({ "certificate-authority": api.serving.crt })],
    ["a bundle with comments and a damaged entry", () => inline(`# old\n${DAMAGED}# new\n${read(api.ca.crt)}`)],
    ["a name in tls-server-name", () => ({ server: `https://127.0.0.1:${PORT}`, "tls-server-name": "api.test" })],
    ["an address in tls-server-name", () => ({ server: `https://[::1]:${PORT}/`, "tls-server-name": ADDRESS })],
    ["insecure-skip-tls-verify", () => ({ "certificate-authority": "", "insecure-skip-tls-verify": true })],
  ])("is trusted with %s", (_title, cluster) => bothAre("alice", saved(config(cluster()))));

  test("is checked against the system's roots where no CA is given", async () => {
    const env = saved(config({ "certificate-authority": undefined }));
    await bothAre("alice", { ...env, SSL_CERT_FILE: api.root.crt });
    await bothRefuse(env, /from another CA; check the kubeconfig's certificate-authority/);
  });

  test("is not trusted with a sibling of its CA, or under another name", async () => {
    const sibling = await api.pki.issue("sibling", api.root);
    await bothRefuse(saved(config({ "certificate-authority": sibling.crt })), /from another CA/);
    await bothRefuse(saved(config({ server: `https://127.0.0.1:${PORT}` })), /127.0.0.1 is not in .*tls-server-name/);
    await bothRefuse(saved(config({ "tls-server-name": "other.test" })), /other.test. is not in/);
  });

  test("may be below a path of a gateway that wants a password", async () => {
    const prefix = "/k8s/clusters/c-1";
    const tls = { cert: read(api.serving.crt) + read(api.ca.crt), key: read(api.serving.key) };
    const gateway = https.createServer(tls, ({ url, headers }, response) => {
      const isKnown = headers.authorization === `Basic ${Buffer.from("bob:pä:ss").toString("base64")}`;
      if (!isKnown || !url.startsWith(`${prefix}/api`)) return response.writeHead(401).end();
      const socket = connectTcp(api.namespace.path, "127.0.0.1", PORT);
      const onward = { socket, servername: "api.test", ca: read(api.root.crt), path: url.slice(prefix.length) };
      https
        .get({ ...onward, agent: new https.Agent(), headers: { Authorization: "Bearer bob" } }, (answer) =>
          answer.pipe(response.writeHead(answer.statusCode, { "Content-Type": "application/json" })),
        )
        .on("error", () => response.destroy());
    });
    const server = `https://${ADDRESS}:${await listenIn(api.namespace, gateway)}${prefix}/?from=ui#top`;
    await bothAre("bob", saved(config({ server }, { username: "bob", password: "pä:ss" })), ["get", "nodes"]);
  });

  test("may be kubectl proxy, but no other plain HTTP", async () => {
    const env = { ...NO_SETTINGS, ...saved(config({}, { token: "bob" })) };
    const proxy = api.namespace.start([...api.kubectl, "proxy", "--port=8001"], { env });
    testScope().defer(() => proxy.stop());
    await eventually(() => proxy.log().includes("Starting to serve"));
    await bothAre("bob", saved(config({ server: "http://127.0.0.1:8001" }, { token: "alice" })));
    await bothRefuse(saved(config({ server: `${ADDRESS}:${PORT}` })), /is not an https URL/);
  });
});

describe("the user", () => {
  test("may have a certificate, inline or in files relative to the kubeconfig", async () => {
    const inline = { "client-certificate-data": base64(carol.crt), "client-key-data": base64(carol.key) };
    await bothAre("carol", saved(config({}, inline)));
    const files = { "pki/ca": read(api.ca.crt), "pki/both": read(carol.key) + read(carol.crt) };
    const user = { "client-certificate": "pki/both", "client-key": "./pki/../pki/both" };
    await bothAre("carol", saved(config({ "certificate-authority": "pki/ca" }, user), files));
  });

  test("may have a tokenFile, which goes before a token while it can be read", async () => {
    await bothAre("bob", saved(config({}, { tokenFile: "token" }), { token: "bob\n" }));
    await bothAre("bob", saved(config({}, { token: "alice", tokenFile: "token" }), { token: "bob\n" }));
    await bothAre("alice", saved(config({}, { token: "alice", tokenFile: "absent" })));
  });

  test("may impersonate another, with a uid, groups and extras", async () => {
    const extra = { "example.com/team (a)": ["net", "ops"] };
    const as = { as: "zoë", "as-uid": "7", "as-groups": ["a, b", "system:masters"], "as-user-extra": extra };
    await bothAre("zoë", saved(config({}, { token: "alice", ...as })));
  });

  test("is told that a certificate has expired, or is not its key's", async () => {
    const old = await api.pki.issueExpired("old", api.ca);
    const using = (crt, key) => saved(config({}, { "client-certificate": crt, "client-key": key }));
    await bothRefuse(using(old.crt, old.key), /the client certificate expired at 20/);
    await bothRefuse(using(carol.crt, old.key), /must be a pair/);
    await bothRefuse(using(carol.crt, undefined), /no key; add client-key/);
  });

  test("is told that an oidc token has expired", async () => {
    const token = `e30.${Buffer.from('{"exp":1}').toString("base64url")}.s3cret`;
    const oidc = { "idp-issuer-url": "https://127.0.0.1:1", "client-id": "a", "id-token": token };
    await bothRefuse(saved(config({}, { "auth-provider": { name: "oidc", config: oidc } })), /id-token .* has expired/);
  });

  test.each([
    [{ "auth-provider": { name: "gcp", config: { "access-token": "bob" } } }],
    [{ "auth-provider": { name: "oidc", config: { "id-token": "bob" } } }],
    [{ exec: { apiVersion: `${V1}alpha1`, command: "echo", args: ['{"status":{"token":"bob"}}'] } }],
  ])("may be %j, which kubectl refuses and earlier releases of podwire took", async (user) => {
    expect((await callerOf([PODWIRE, "get", "nodes"], saved(config({}, user)))).username).toBe("bob");
  });

  test("of a daemon takes up a rotated token, certificate and CA", async () => {
    const byToken = await daemonStore({ tokenFile: "token" }, { token: "alice" });
    expect(await byToken.caller()).toBe("alice");
    rmSync(byToken.path("token"));
    expect(await byToken.caller()).toBe("alice");
    write(byToken.path("token"), "bob");
    expect(await byToken.caller()).toBe("bob");

    const dave = await api.pki.issue("dave", api.ca, ["extendedKeyUsage=clientAuth"], "system:masters");
    const files = { ca: read(carol.crt), crt: read(carol.crt), key: read(carol.key) };
    const user = { "client-certificate": "crt", "client-key": "key" };
    const { caller, path } = await daemonStore(user, files, { "certificate-authority": "ca" });
    await expect(caller()).rejects.toThrow(/from another CA/);
    copyFileSync(api.ca.crt, path("ca"));
    expect(await caller()).toBe("carol");
    for (const part of ["crt", "key"]) copyFileSync(dave[part], path(part));
    expect(await caller()).toBe("dave");
  });
});

describe("the files", () => {
  test("merge: the first to name an entry gives all of it, with paths relative to its own file", async () => {
    const { users, ...rest } = config({ "certificate-authority": "ca" });
    const list = [
      saved(""),
      saved({ users: [{ name: "u", user: { tokenFile: "token" } }], clusters: null }, { token: "bob" }),
      { KUBECONFIG: "" },
      saved({ ...rest, users: [{ name: "u", user: { token: "alice", as: "nobody" } }] }, { ca: read(api.ca.crt) }),
      { KUBECONFIG: join(testScope().tempDir(), "absent") },
      saved({ ...config({ server: HIDDEN }), "current-context": "other" }),
    ];
    await bothAre("bob", { KUBECONFIG: list.map((env) => env.KUBECONFIG).join(":") });
  });

  test("may hold unfinished entries, anchors, repeated keys and YAML 1.1, saved on Windows", async () => {
    const text = `\ufeff# mine
      clusters:
      - name: unfinished
        cluster: {}
      - name: base
        cluster: &base {insecure-skip-tls-verify: yes}
      - name: c
        cluster: {<<: *base, server: "${api.server}"}
      contexts: [{name: bare}, {name: x, context: {cluster: c, user: u}}]
      users: [{name: u, user: {token: alice, token: bob, unknown: 1}}]
      current-context: x\n---\nsecond: document\n`;
    await bothAre("bob", saved(text.replaceAll("\n      ", "\n").replaceAll("\n", "\r\n")));
  });

  test("--kubeconfig is one file, whatever its name, and --context chooses in it", async () => {
    const content = JSON.stringify({ ...config({}, { token: "bob" }), "current-context": "gone" });
    const flags = ["--kubeconfig", write(join(testScope().tempDir(), "arn:aws:eks"), content), "--context", "x"];
    const env = saved(config());
    expect((await callerOf([...api.kubectl, ...flags, ...LIST], env)).username).toBe("bob");
    const before = api.callers().length;
    await attempt([PODWIRE, "status", ...flags], env);
    expect((await eventually(() => api.callers()[before] ?? false)).username).toBe("bob");
  });

  test.each([
    [() => ({ ...config(), "current-context": "gone" }), /has no context "gone"/],
    [() => ({ ...config(), clusters: [] }), /has no cluster "c", which context "x" names/],
    [() => ({ ...config(), users: [] }), /has no user "u"/],
    [() => ({ ...config(), users: { u: "s3cret" } }), /expected a list at users/],
    [() => "users:\n- name: u\n  user: {token: s3cret\n", /line \d is neither YAML nor JSON/],
    [() => config({}, { token: ["s3cret"] }), /user "u" in .*: expected text at token/],
    [() => config({}, { tokenFile: "absent" }), /cannot read the kubeconfig's tokenFile: ENOENT/],
    [() => config({}, { token: "alice", "as-groups": ["a"] }), /names nobody in as/],
    [() => config({ "certificate-authority": "absent" }), /certificate-authority: ENOENT.*absent/],
    [() => config({ "certificate-authority": api.ca.key }), /the CA holds no certificate/],
    [() => config({ "proxy-url": "ftp://a:s3cret@127.0.0.1:1" }), /scheme is http, https or socks5/],
  ])("a mistake is named: $1", (content, message) => bothRefuse(saved(content()), message));
});

describe("a credential plugin", () => {
  const printing = (status) => `echo '${JSON.stringify({ apiVersion: V1, kind: "ExecCredential", status })}'`;
  const script = (...lines) => ({
    "bin/login": `#!/bin/bash\ncd "$(dirname "$0")/.."\necho "$KUBERNETES_EXEC_INFO" >>runs\n${lines.join("\n")}\n`,
  });
  const exec = (more = {}) => ({ exec: { apiVersion: V1, command: "bin/login", interactiveMode: "Never", ...more } });
  const runsIn = (path) => (existsSync(path) ? read(path).split("\n").filter(Boolean).map(JSON.parse) : []);
  const BOB = printing({ token: "bob" });

  test.each([false, true])("is told what kubectl tells it, with provideClusterInfo %s", async (provideClusterInfo) => {
    const extensions = [{ name: "client.authentication.k8s.io/exec", extension: { audience: "a", n: [1, true] } }];
    const user = exec({ provideClusterInfo, args: ["a b", "$HOME"], env: [{ name: "WHO", value: "me" }] });
    const check = "[ \"$1|$2|$WHO|$KEPT\" = 'a b|$HOME|me|yes' ] || exit 1";
    const cluster = { extensions, "tls-server-name": "api.test", "disable-compression": true };
    const env = { ...saved(config(cluster, user), script(check, BOB)), WHO: "other", KEPT: "yes" };
    await bothAre("bob", env);
    const [judged, told] = runsIn(beside(env, "runs"));
    expect(told).toEqual(judged);
    expect("cluster" in told.spec).toBe(provideClusterInfo);
  });

  test("is found in the caller's PATH, not in its own", async () => {
    const user = exec({ command: "login", env: [{ name: "PATH", value: "/usr/sbin" }] });
    const env = saved(config({}, user), { "bin/login": `#!/bin/sh\n${BOB}` });
    await bothAre("bob", { ...env, PATH: `${beside(env, "bin")}:${process.env.PATH}` });
  });

  test("may give a client certificate, and is not run for a user who has a token", async () => {
    const status = { clientCertificateData: read(carol.crt), clientKeyData: read(carol.key) };
    await bothAre("carol", saved(config({}, exec()), script(printing(status))));
    await bothAre("alice", saved(config({}, { token: "alice", ...exec() }), script("exit 1")));
  });

  test("runs once for a command, even if it fails, and its messages are shown", async () => {
    for (const last of [BOB, "exit 7"]) {
      const env = saved(config({}, exec()), script("echo open the browser >&2", last));
      const { stdout, stderr } = await attempt([PODWIRE, "status"], env);
      expect(stderr).toContain("open the browser");
      expect(stdout + stderr).toMatch(last === BOB ? /pool/i : /bin\/login failed with exit code 7/);
      expect(runsIn(beside(env, "runs"))).toHaveLength(1);
    }
  });

  test("may prompt on a terminal, for longer than a request may take", async () => {
    const answer = printing({ token: "WHO" }).replace("WHO", "'$who'");
    const asking = script("[ -t 0 ] && read -r who", 'sleep "$THINK"', answer);
    const env = saved(config({}, exec({ interactiveMode: "Always" })), asking);
    for (const [THINK, command] of [
      ["0", [...api.kubectl, ...LIST]],
      ["16", [PODWIRE, "get", "nodes"]],
    ]) {
      const onTerminal = ["script", "--quiet", "--return", "--command", command.join(" "), "/dev/null"];
      expect(await attempt(onTerminal, { ...env, THINK }, "bob\n")).toMatchObject({ exitCode: 0 });
    }
    expect(runsIn(beside(env, "runs")).map(({ spec }) => spec.interactive)).toEqual([true, true]);
    await bothRefuse(env, /interactiveMode Always, but standard input is not a terminal/);
  });

  test.each([
    [{ command: "absent-login", installHint: "Run:\n  apt install x" }, "", /was not found; Run: apt install x/],
    [{}, "echo s3cret", /no usable ExecCredential: expected a map at the top level/],
    [{}, printing({}), /neither a token nor a client certificate/],
    [{}, printing({ clientKeyData: "s3cret" }), /only one of/],
    [{}, printing({ token: "s3cret", expirationTimestamp: "soon" }), /expirationTimestamp/],
    [{}, "head -c 2000000 /dev/zero", /more than the limit of 1 MiB/],
    [{}, printing({ token: "s3cret" }), /HTTP 401/],
  ])("that is of no use is named: $2", (more, line, message) =>
    bothRefuse(saved(config({}, exec(more)), script(line)), message),
  );

  test("of a daemon runs again when its token has expired or is refused, and not before", async () => {
    const { store, caller, path } = await daemonStore(exec(), script("bash next"));
    write(path("next"), printing({ token: "alice", expirationTimestamp: "2001-01-01T00:00:00Z" }));
    expect(await caller()).toBe("alice");
    write(path("next"), `${printing({ token: "revoked" })}; mv last next`);
    write(path("last"), printing({ token: "bob", expirationTimestamp: "2999-01-01T00:00:00Z" }));
    await Promise.all(["a", "b", "c"].map((name) => store.create(NODES, { metadata: { name } })));
    expect(await caller()).toBe("bob");
    expect(runsIn(path("runs"))).toHaveLength(3);
  });

  test("of a daemon may fail for a while, which is reported in its own words", async () => {
    const { caller, path } = await daemonStore(exec(), script("bash next"));
    write(path("next"), "echo the vault is sealed >&2; exit 1");
    await expect(caller()).rejects.toThrow(/failed with exit code 1: the vault is sealed/);
    write(path("next"), BOB);
    expect(await eventually(caller)).toBe("bob");
  });

  test("of a daemon is ended if it hangs, and is then run again", async () => {
    const { store, caller, path } = await daemonStore(exec(), script("echo $$ >pid", ". ./next"));
    write(path("next"), "exec sleep 100");
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    testScope().defer(() => vi.useRealTimers());
    const asked = expect(store.get(NODES, { name: "a" })).rejects.toMatchObject({ failure: "unavailable" });
    await vi.waitUntil(() => existsSync(path("pid")) && read(path("pid")), { timeout: 10_000 });
    await vi.advanceTimersByTimeAsync(60_000);
    vi.useRealTimers();
    await asked;
    await eventually(() => !existsSync(`/proc/${read(path("pid")).trim()}`));
    write(path("next"), BOB);
    expect(await eventually(caller)).toBe("bob");
  });
});

describe("a proxy", () => {
  const [LOGIN, IN_URL] = ["me:s3cret@/", "me:s3cret%40%2F"];
  const start = (options?) => httpProxy(api.namespace, PORT, options);

  test("in proxy-url may speak http, https or socks5, and NO_PROXY does not apply to it", async () => {
    const tls = await api.pki.issue("proxy", api.root, ["subjectAltName=IP:127.0.0.1"]);
    const proxies = {
      http: await start({ login: LOGIN }),
      https: await start({ login: LOGIN, tls }),
      socks5: await socksProxy(api.namespace, PORT, LOGIN),
    };
    for (const [scheme, { address, asked }] of Object.entries(proxies)) {
      const env = saved(config({ server: HIDDEN, "proxy-url": `${scheme}://${IN_URL}@${address}` }));
      await bothAre("alice", { ...env, NO_PROXY: "*" });
      expect([...new Set(asked)]).toEqual([expect.stringContaining(HIDDEN_ADDRESS)]);
    }
  });

  test("in proxy-url is never gone around, and the server behind it is still checked", async () => {
    const { address } = await start({ login: LOGIN });
    const through = (proxy, more = {}) => saved(config({ "proxy-url": proxy, ...more }));
    await bothRefuse(through(`http://me:s3cret@${address}`), /through proxy-url .*HTTP 407; check the user/);
    await bothRefuse(through("http://127.0.0.1:1"), /cannot connect to the proxy: connect ECONNREFUSED/);
    const proxy = `http://${IN_URL}@${address}`;
    await bothRefuse(through(proxy, { server: "https://198.51.100.2" }), /198.51.100.2 is not in/);
    await bothRefuse(through(proxy, { "certificate-authority": carol.crt }), /from another CA/);
  });

  test.each([
    ["api.test", "", true],
    ["api.test", "API.test", false],
    ["api.test", " other , test ", false],
    ["api.test", "*.test", false],
    ["api.test", ".api.test", true],
    ["api.test", "pi.test", true],
    ["api.test", "api.test:6443", false],
    ["api.test", "api.test:443", true],
    [ADDRESS, "*", false],
    [ADDRESS, "192.0.2.77/24", false],
    [ADDRESS, "192.0.3.0/24,::/0,192.0.2.0/33", true],
    [ADDRESS, `${ADDRESS}:6443`, false],
    [ADDRESS, "192.0.2.*,.2.1", true],
    ["[2001:db8::1]", "2001:db8::/32", false],
    ["[2001:db8::1]", "[2001:DB8:0::1]:6443", false],
    ["[2001:db8::1]", "2001:db8::2", true],
    ["127.0.0.1", "", false],
    ["localhost", "", false],
  ])("in https_proxy, for %s with no_proxy %j, is used: %s", async (host, no_proxy, isUsed) => {
    const env = saved(config({ server: `https://${host}:${PORT}`, "tls-server-name": "api.test" }));
    const { address, asked } = await start();
    for (const command of [
      [...api.kubectl, ...LIST],
      [PODWIRE, "get", "nodes"],
    ]) {
      await attempt(command, { ...env, https_proxy: address, no_proxy });
      expect([...new Set(asked.splice(0))], command[0]).toEqual(isUsed ? [`${host}:${PORT}`] : []);
    }
  });

  test("in HTTPS_PROXY that is down, refuses or hangs does not hide a server that can be reached", async () => {
    const [refusing, silent] = [await start({ login: LOGIN }), await start({ silent: true })];
    for (const address of ["127.0.0.1:1", refusing.address, silent.address]) {
      expect(await podwire({ ...saved(config()), HTTPS_PROXY: `http://${address}` })).toMatchObject({ exitCode: 0 });
    }
    expect([refusing.asked.length, silent.asked.length]).not.toContain(0);
    await bothRefuse(
      { ...saved(config({ server: HIDDEN })), HTTPS_PROXY: `http://me:s3cret@${refusing.address}` },
      /through HTTPS_PROXY http:\/\/127.0.0.1:\d+: .*HTTP 407.*, directly: connect ENETUNREACH/,
    );
  });

  test("carries a daemon's requests over one connection", async () => {
    const { address, asked } = await start();
    const proxy = `http://127.0.0.1:${await relay(api.namespace, Number(address.split(":")[1]))}`;
    const { store } = await daemonStore({ token: "alice" }, {}, { "proxy-url": proxy });
    for (let n = 0; n < 5; n++) await store.get(NODES, { name: "absent" });
    expect(asked).toHaveLength(1);
  });
});

describe("in a pod", () => {
  function inPod(env) {
    const files = { "ca.crt": read(api.ca.crt), token: "bob", namespace: "default" };
    const mount = 'mount -t tmpfs tmpfs /run && mkdir -p "$0" && mount --bind "$ACCOUNT" "$0" && exec "$@"';
    const enter = ["unshare", "--mount", "sh", "-c", mount, "/var/run/secrets/kubernetes.io/serviceaccount"];
    const own = { ACCOUNT: beside(saved("", files), "."), KUBERNETES_SERVICE_PORT: String(PORT) };
    return callerOf([...enter, PODWIRE, "get", "nodes"], { ...own, ...env });
  }

  test("an intermediate CA is trusted, and an injected proxy serves only where there is no direct way", async () => {
    const { address, asked } = await httpProxy(api.namespace, PORT);
    const HTTPS_PROXY = `http://${address}`;
    expect((await inPod({ KUBERNETES_SERVICE_HOST: ADDRESS, HTTPS_PROXY })).username).toBe("bob");
    expect(asked).toEqual([]);
    expect((await inPod({ KUBERNETES_SERVICE_HOST: HIDDEN_ADDRESS, HTTPS_PROXY })).username).toBe("bob");
    expect(asked).toContain(`${HIDDEN_ADDRESS}:${PORT}`);
  });

  test("a shell without the pod's variables uses ~/.kube/config", async () => {
    const HOME = beside(saved("", { ".kube/config": JSON.stringify(config()) }), ".");
    expect((await inPod({ HOME })).username).toBe("alice");
  });
});
