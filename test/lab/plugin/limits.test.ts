import { beforeAll, expect, test } from "vitest";
import { capped } from "../../support/caps.ts";
import { type Namespace, PODWIRE, suiteScope } from "../../support/index.ts";
import { errorOf, NOTHING, type Node, startNode } from "./node.ts";

const MIB = 2 ** 20;

const scope = suiteScope();
let node: Node;
let pod: Namespace;

beforeAll(async () => {
  node = await startNode({}, scope);
  pod = await node.newPod();
});

function call(verb: string, input: string, command = [PODWIRE], ifname = "eth0") {
  const env = { CNI_COMMAND: verb, CNI_CONTAINERID: "a", CNI_NETNS: pod.path, CNI_IFNAME: ifname };
  return node.host.attempt(capped(command, { seconds: 5, mebibytes: 1024 }), { input, env });
}

const config = (keys: object) => JSON.stringify({ ...node.config, ...keys });
const raw = (json: string) => `${config({}).slice(0, -1)},"more":${json}}`;
const times = <T>(length: number, item: (i: number) => T) => Array.from({ length }, (_, i) => item(i));
const subnet = (i: number) => `10.${i >> 8}.${i & 255}.0/24`;
const port = (i: number) => ({ hostPort: i + 1, containerPort: 80, protocol: "tcp", hostIP: "192.0.2.1" });
const ipam = (ranges) => config({ type: "bridge", ipam: { type: "podwire-ipam", stateDir: node.stateDir, ranges } });
const longPath = (length: number) => `${node.stateDir}${"/d".repeat(length)}`.slice(0, length);

test.each([
  ["bytes", 4 * MIB, (n) => config({}).padEnd(n), /limit of 4 MiB/],
  ["levels", 32, (n) => raw("[".repeat(n - 1) + "]".repeat(n - 1)), /limit of 32 levels/],
  // The rest of the config is nine values.
  ["values", 50_000, (n) => config({ prevResult: { routes: times(n - 9, () => ({})) } }), /limit of 50000 values/],
  ["characters of a name", 1024, (n) => config({ name: "n".repeat(n) }), /name: give at most 1024/],
  ["characters of a path", 1024, (n) => config({ stateDir: longPath(n) }), /stateDir: give at most 1024/],
  ["subnets", 256, (n) => config({ subnets: times(n, subnet) }), /1 to 256/],
  ["ports", 4096, (n) => config({ runtimeConfig: { portMappings: times(n, port) } }), /at most 4096/],
  ["sets of ranges", 5, (n) => ipam(times(n, (i) => [{ subnet: subnet(i) }])), /at most 5 sets/],
  ["ranges in a set", 256, (n) => ipam([times(n, (i) => ({ subnet: subnet(i) }))]), /at most 256/],
])("%s: %i are served, and one more is refused", async (_, limit, input, complaint) => {
  for (const verb of ["ADD", "DEL"]) expect(await call(verb, input(limit))).toMatchObject({ exitCode: 0, stderr: "" });
  expect(errorOf(await call("ADD", input(limit + 1))).msg).toMatch(complaint);
  expect(await node.holdings()).toEqual(NOTHING);
});

test("an interface's name of 15 bytes is served, and one of 16 is refused", async () => {
  const named = (verb: string, ifname: string) => call(verb, config({}), [PODWIRE], ifname);
  for (const verb of ["ADD", "DEL"])
    expect(await named(verb, "e".repeat(15))).toMatchObject({ exitCode: 0, stderr: "" });
  expect(errorOf(await named("ADD", "é".repeat(8))).details).toMatch(/1 to 15 bytes/);
  expect(await node.holdings()).toEqual(NOTHING);
});

const LONG = "1".repeat(4e6);

test.each([
  ["levels", () => raw("[".repeat(2e6) + "]".repeat(2e6))],
  ["levels that never close", () => raw("[".repeat(4e6))],
  ["objects", () => config({ prevResult: { ips: times(1.3e6, () => ({})) } })],
  ["keys", () => config(Object.fromEntries(times(3e5, (i) => [`k${i}`, 0])))],
  ["mistakes", () => config({ prevResult: { ips: times(49_000, () => 0) } })],
  ["a version", () => config({ cniVersion: LONG })],
  ["a subnet", () => config({ subnets: [LONG] })],
  ["an address", () => config({ runtimeConfig: { ips: [LONG] } })],
  ["a path", () => config({ stateDir: `/${LONG}` })],
])("all the room spent on %s gets a short refusal", async (_, input) => {
  const outcome = await call("ADD", input());
  expect([1, 6, 7]).toContain(errorOf(outcome).code);
  expect(outcome.stdout.length).toBeLessThan(500);
});

test("input that never ends is refused", async () => {
  expect(errorOf(await call("ADD", "", ["sh", "-c", 'yes "" | "$0"', PODWIRE])).msg).toMatch(/limit of 4 MiB/);
});

test("GC takes the longest list that fits, under the longest name", async () => {
  const list = times(16_000, (i) => ({ containerID: String(i).padStart(64, "0"), ifname: "eth0" }));
  const input = config({ name: "n".repeat(1024), "cni.dev/valid-attachments": list });
  expect(await call("GC", input)).toEqual({ exitCode: 0, stdout: "", stderr: "" });
});
