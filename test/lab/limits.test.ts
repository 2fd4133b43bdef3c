// The stated limits of what the command line and the stores read. The plugin's are in plugin/limits.test.ts.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { ANNOTATION } from "@podwire/shared/contracts/annotations";
import { beforeAll, expect, test } from "vitest";
import { capped } from "../support/caps.ts";
import { Namespace, PODWIRE, suiteScope } from "../support/index.ts";

const [KIB, MIB] = [2 ** 10, 2 ** 20];
const CAPS = { seconds: 15, mebibytes: 1536 };
const scope = suiteScope();
let host: Namespace;

beforeAll(async () => {
  host = await Namespace.create(scope);
});

/** Runs podwire among `files`, with an empty directory store, and gives the last 500 characters that it printed. */
async function podwire(line: string, files: Record<string, string> = {}) {
  const cwd = scope.tempDir();
  for (const [path, text] of Object.entries({ "store/store.json": '{"format":1}', ...files })) {
    mkdirSync(dirname(`${cwd}/${path}`), { recursive: true });
    writeFileSync(`${cwd}/${path}`, text);
  }
  const command = ["sh", "-c", `"$0" ${line} >output 2>&1; code=$?; tail -c 500 output; exit $code`, PODWIRE];
  const env = { PODWIRE_STORE: "dir:store", PODWIRE_STATE_DIR: `${cwd}/state` };
  const { exitCode, stdout } = await host.attempt(capped(command, CAPS), { cwd, env, timeoutMs: 120_000 });
  // A crash has a higher code, or a stack.
  expect(exitCode, stdout).toBeLessThanOrEqual(3);
  expect(stdout).not.toMatch(/^\s+at /m);
  return stdout;
}

const times = <T>(length: number, item: (i: number) => T) => Array.from({ length }, (_, i) => item(i));
/** No two of these touch, so none can be merged. */
const address = (i: number) => `${10 + (i >> 23)}.${(i >> 15) & 255}.${(i >> 7) & 255}.${(i & 127) * 2}`;
const nest = (levels: number) => "[".repeat(levels) + "]".repeat(levels);
const subnet = (i: number) => `10.${i >> 8}.${i & 255}.0/24`;
const object = (kind: string, spec: object, name = "a") =>
  JSON.stringify({ apiVersion: "podwire.io/v1alpha1", kind, metadata: { name }, spec });
const pool = (cidrs = [subnet(0)]) => object("AddressPool", { ipv4: { cidrs } });
const POD = {
  metadata: { namespace: "default", name: "web" },
  spec: { nodeName: "a" },
  status: { podIPs: [{ ip: "10.244.0.2" }] },
};
const REPORT = JSON.stringify({
  version: 1,
  addresses: ["192.0.2.1/24"],
  mode: "auto",
  blocks: [],
  want: [],
  released: [],
});
// Nothing listens there: the namespace has only its own loopback.
const KUBECONFIG = `{clusters: [{name: a, cluster: {server: "https://127.0.0.1:1"}}], current-context: a,
  contexts: [{name: a, context: {cluster: a}}]}`;

const config = (text: string) => podwire("status --config f", { f: text });
const kubeconfig = (text: string) => podwire("status --store kubernetes --kubeconfig f", { f: text });
const applied = (text: string) => podwire("apply -f f", { f: text });
const stored = (text: string) => podwire("status", { "store/nodes/a.json": text });
const reported = (text: string) =>
  stored(JSON.stringify({ metadata: { name: "a", annotations: { [ANNOTATION.report]: text } } }));
const network = (spec: object, name?: string) =>
  applied(object("Network", { type: "bridged", pool: { ipv4: "10.0.0.0/8" }, ...spec }, name));
const explained = (ingress: object[]) =>
  podwire("explain 192.0.2.9 web --port 80", {
    "store/pods/default_web.json": JSON.stringify(POD),
    "store/networkpolicies.networking.k8s.io/default_web.json": JSON.stringify({
      metadata: POD.metadata,
      spec: { ingress },
    }),
  });
const merged = (text: string) => podwire("ip merge -f f", { f: text });
const lines = (count: number) => times(count, address).join("\n");

test.each([
  ["bytes of a config file", 256 * KIB, (n) => config("mode: auto".padEnd(n)), /larger than the limit/],
  ["aliases in YAML", 100, (n) => config(`nodeIp: [&a ""${",*a".repeat(n)}]`), /limit of 100 aliases/],
  // The start of the document, its key, colon and brackets are five, and an item with its comma two.
  [
    "tokens of YAML",
    250_000,
    (n) => kubeconfig(`${n % 2 ? "" : "&a "}a: [${"0,".repeat((n - 5) >> 1)}]`),
    /limit of 250000/,
  ],
  ["days of a duration", 24, (n) => podwire(`whois 10.0.0.1 --at ${n}d`), /up to 24d/],
  ["bytes of a kubeconfig", 16 * MIB, (n) => kubeconfig(KUBECONFIG.padEnd(n)), /limit of 16 MiB/],
  ["bytes of a file to apply", MIB, (n) => applied(pool().padEnd(n)), /limit of 1 MiB/],
  ["levels of a file to apply", 64, (n) => applied(`${pool().slice(0, -1)},"status":${nest(n - 1)}}`), /64 levels/],
  ["characters of a Network's name", 32, (n) => network({}, "n".repeat(n)), /32/],
  ["ranges of a pool", 256, (n) => applied(pool(times(n, subnet))), /256/],
  ["exclusions of a Network", 128, (n) => network({ pool: { ipv4: "10.0.0.0/8", exclude: times(n, subnet) } }), /128/],
  [
    "routes of a Network",
    64,
    (n) => network({ routes: times(n, (i) => ({ to: `172.16.${i}.0/24` })), gateway: "10.0.0.1" }),
    /64/,
  ],
  ["rules of a policy", 1000, (n) => explained(times(n, (i) => ({ ports: [{ port: i + 100 }] }))), /at most 1000/],
  ["ports of a rule", 1000, (n) => explained([{ ports: times(n, (i) => ({ port: i + 100 })) }]), /at most 1000/],
  [
    "peers of a rule",
    1e4,
    (n) => explained([{ from: times(n, (i) => ({ ipBlock: { cidr: subnet(i) } })) }]),
    /at most 10000/,
  ],
  [
    "exceptions of a block",
    1e4,
    (n) => explained([{ from: [{ ipBlock: { cidr: "10.0.0.0/8", except: times(n, subnet) } }] }]),
    /at most 10000/,
  ],
  ["bytes of a stored object", MIB, (n) => stored('{"metadata":{"name":"a"}}'.padEnd(n)), /limit of 1 MiB/],
  ["levels of a stored object", 64, (n) => stored(`{"metadata":{"name":"a"},"a":${nest(n - 1)}}`), /64 levels/],
  [
    "characters of a node's report",
    128 * KIB,
    (n) => reported(`${REPORT.slice(0, -1).padEnd(n - 1)}}`),
    /longer than 131072/,
  ],
  ["bytes of a list", 64 * MIB, (n) => merged("10.0.0.1".padEnd(n)), /limit of 64 MiB/],
  ["entries of a list", 2 ** 21, (n) => merged(lines(n)), /limit of 2097152/],
  ["entries that each get an answer", 1e5, (n) => podwire("ip range -f f", { f: lines(n) }), /limit of 100000/],
  [
    "prefixes in an answer",
    2 ** 21,
    (n) => podwire(`ip split 10.0.0.0/11 ${times(n - 2 ** 21, () => "11.0.0.0/32").join(" ")} --length 32`),
    /limit is 2097152/,
  ],
  ["regions of the rings", 15, (n) => podwire(`plan --scheme rings --regions ${n} --zones 15`), /15 regions/],
  ["pools of a plan", 1024, (n) => podwire(`plan --cidr 10.0.0.0/8 --zones ${n}`), /1024/],
])("%s: %i are read, and one more is refused", async (_, limit, read, complaint) => {
  const [within, beyond] = await Promise.all([read(limit), read(limit + 1)]);
  expect(beyond).toMatch(complaint);
  expect(within).not.toMatch(
    /limit|levels|longer than|at most|from 1 to|up to 24d|rings hold|Unreadable|BadAnnotation/,
  );
});

const fill = (bytes: number, unit: string) => unit.repeat(Math.floor((bytes - 100) / unit.length));
const keys = (count: number) => times(count, (i) => `k${i.toString(36).padStart(4, "0")}: 1\n`).join("");
/** Each takes some 80 prefixes to write. */
const wideRange = (i: number) => ["::1", ":ffff::e"].map((end) => `2001:${i >> 8}:${i & 255}${end}`).join("-");
const ALIASES = times(11, (i) => `a${i}: &a${i} [${i ? times(9, () => `*a${i - 1}`) : 0}]`).join("\n");

test.each([
  ["a config file of brackets", () => config("[".repeat(249_000)), /nested/],
  ["a config file of keys", () => config(keys(29_000)), /not a setting/],
  ["a config file of aliases", () => config(`nodeIp: [&a x${fill(256 * KIB, ",*a")}]`), /100 aliases/],
  ["a kubeconfig of brackets", () => kubeconfig(fill(16 * MIB, "[")), /not a kubeconfig/],
  ["a kubeconfig of items", () => kubeconfig(`a: [${fill(16 * MIB, "0,")}]`), /limit of 250000/],
  ["a file to apply of brackets", () => applied(fill(MIB, "[")), /limit of 250000/],
  ["a file to apply of mistakes", () => applied(`[${",".repeat(249_000)}]`), /neither YAML/],
  ["a file to apply of keys", () => applied(keys(83_000) + keys(1)), /line 83001: "k0000" is given twice/],
  ["a file to apply of aliases", () => applied(ALIASES), /alias count/],
  ["a stored object of brackets", () => stored(`{"a":${nest(MIB / 2 - 10)}}`), /64 levels/],
  [
    "a stored object of mistakes",
    () =>
      podwire("status", {
        "store/addresspools.podwire.io/a.json": object("AddressPool", { exclude: times(MIB / 2 - 100, () => 0) }),
      }),
    /exclude/,
  ],
  ["a list of one word", () => merged(fill(64 * MIB, "1")), /not an IP address/],
  ["a list of one line", () => merged(fill(64 * MIB, "::,")), /limit of 2097152/],
  ["a list of wide ranges", () => merged(times(1e5, wideRange).join("\n")), /limit is 2097152/],
])("%s, as large as is allowed, gets a clear refusal", async (_, read, complaint) => {
  expect(await read()).toMatch(complaint);
});
