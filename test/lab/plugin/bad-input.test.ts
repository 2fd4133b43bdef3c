import { readdirSync } from "node:fs";
import fc from "fast-check";
import { afterEach, beforeAll, expect, test } from "vitest";
import { callPlugin, type Namespace, run, suiteScope } from "../../support/index.ts";
import { errorOf, type Node, startNode } from "./node.ts";

const scope = suiteScope();
let node: Node;
let pod: Namespace;
let before: object;

const snapshot = async () => ({ host: await node.holdings(), files: node.files(), pod: await pod.ipJson("address") });

beforeAll(async () => {
  node = await startNode({}, scope);
  await node.addPod();
  pod = await node.newPod();
  before = await snapshot();
});

afterEach(async () => expect(await snapshot()).toEqual(before));

test.each([
  ["nothing", "", /not JSON/],
  ["broken JSON", '{"name": ', /not JSON/],
  ["binary", Buffer.from([0x89, 0x50, 0, 0xff, 1]), /not JSON/],
  ["a list", "[]", /not an object/],
  ["over 4 MiB", `{"a": "${"x".repeat(4 * 2 ** 20)}"}`, /limit of 4 MiB/],
])("%s on standard input is undecodable", async (_, input, complaint) => {
  const error = errorOf(await callPlugin(node.host, "ADD", input, { pod }));
  expect(error).toMatchObject({ code: 6, msg: expect.stringMatching(complaint) });
});

const port = (mapping) => ({ runtimeConfig: { portMappings: [{ hostPort: 80, containerPort: 80, ...mapping }] } });
const annotated = (annotations) => ({ runtimeConfig: { "io.kubernetes.cri.pod-annotations": annotations } });

test.each([
  [{ cniVersion: "0.2.0" }, 1, /0.2.0 is not supported/],
  [{ cniVersion: null }, 1, /0.1.0 is not supported/],
  [{ cniVersion: 1 }, 7, /cniVersion: expected string/],
  [{ ipam: { type: "host-local" } }, 2, /"ipam"/],
  [{ ipMasq: true }, 2, /"ipMasq"/],
  [{ name: null }, 7, /name: expected string/],
  [{ name: "../pods" }, 7, /not a network name/],
  [{ stateDir: "state" }, 7, /absolute path/],
  [{ subnets: [] }, 7, /1 to 256/],
  [{ subnets: "10.0.0.0/24" }, 7, /subnets: expected array/],
  [{ subnets: ["10.0.0.0/33"] }, 7, /10.0.0.0\/33/],
  [{ subnets: ["10.0.0.0/16", "10.0.1.0/24"] }, 7, /overlap/],
  [{ subnets: ["10.0.0.0/31"] }, 7, /no room/],
  [{ subnets: ["224.0.0.0/24"] }, 7, /unicast/],
  [{ mtu: 1279 }, 7, /1280 to 65535/],
  [{ mtu: "1500" }, 7, /mtu: expected number/],
  [{ dns: [] }, 7, /dns/],
  [{ prevResult: { ips: [{}] } }, 7, /prevResult: ips\[0\].address/],
  [port({ hostPort: 65536 }), 7, /65536 is not a port/],
  [port({ protocol: "icmp" }), 7, /tcp, udp or sctp/],
  [port({ hostIP: "localhost" }), 7, /hostIP/],
  [{ runtimeConfig: { bandwidth: { ingressRate: -1 } } }, 7, /bandwidth/],
  [{ runtimeConfig: { ips: ["10.244.1.300"] } }, 7, /10.244.1.300/],
  [{ runtimeConfig: { ips: ["10.244.1.8", "10.244.1.9"] } }, 7, /at most one/],
  [{ runtimeConfig: { ips: ["10.244.2.9"] } }, 7, /outside/],
  [{ runtimeConfig: { ips: ["10.244.1.1"] } }, 7, /outside/],
  [{ runtimeConfig: { ips: ["10.244.1.2"] } }, 102, /10.244.1.2 is taken/],
  [annotated({ "podwire.io/sticky": "yes" }), 7, /podwire.io\/sticky/],
  [annotated({ "podwire.io/ip": "mine" }), 7, /podwire.io\/ip/],
])("a config with %j is refused with code %i", async (config, code, complaint) => {
  expect(await node.refused("ADD", pod, { config })).toMatchObject({ code, msg: expect.stringMatching(complaint) });
});

test.each([
  [{ CNI_COMMAND: "" }, 4],
  [{ CNI_COMMAND: "add" }, 4],
  [{ CNI_CONTAINERID: "" }, 4],
  [{ CNI_CONTAINERID: "../a" }, 4],
  [{ CNI_IFNAME: "" }, 4],
  [{ CNI_IFNAME: "sixteen-letters-" }, 4],
  [{ CNI_IFNAME: "eth%d" }, 4],
  [{ CNI_IFNAME: ".." }, 4],
  [{ CNI_ARGS: "IgnoreUnknown" }, 4],
  [{ CNI_NETNS: "" }, 4],
  [{ CNI_NETNS: "/run/netns/podwire-test-missing" }, 8],
  [{ CNI_NETNS: "/dev/null" }, 8],
  [{ CNI_NETNS: "/proc/self/ns/uts" }, 8],
  [{ CNI_NETNS: "/proc/self/ns/net" }, 8],
])("an environment with %j is refused with code %i", async (env, code) => {
  const msg = expect.stringContaining(Object.keys(env)[0]);
  expect(await node.refused("ADD", pod, { env })).toMatchObject({ code, msg });
});

test("a pipe in place of the namespace is refused without a hang", async () => {
  await run(["mkfifo", `${node.stateDir}/pipe`]);
  expect((await node.refused("ADD", pod, { env: { CNI_NETNS: `${node.stateDir}/pipe` } })).code).toBe(8);
});

test("an interface that the container already has is left alone", async () => {
  expect((await node.refused("ADD", pod, { ifname: "lo" })).code).toBe(100);
});

test("GC frees nothing when its list is malformed", async () => {
  const config = { "cni.dev/valid-attachments": [{ containerID: 1 }] };
  expect((await node.refused("GC", undefined, { config })).code).toBe(7);
});

test("a config with random values gives a result or a known error, and DEL undoes it", async () => {
  const keys = fc.constantFrom("cniVersion", "type", "mtu", "dns", "prevResult", "runtimeConfig", "args", "logLevel");
  const stateDir = scope.tempDir();
  for (const changes of fc.sample(fc.dictionary(keys, fc.jsonValue(), { maxKeys: 2 }), { seed: 1, numRuns: 25 })) {
    const own = { name: "fuzzed", stateDir, subnets: ["10.9.0.0/24"] };
    const outcome = await node.call("ADD", pod, { config: { ...own, ...changes } });
    if (outcome.exitCode === 0) await node.must("DEL", pod, { config: own });
    else expect([1, 7]).toContain(errorOf(outcome).code);
  }
  expect(readdirSync(stateDir, { recursive: true }).filter((path) => path.includes("/pw"))).toEqual([]);
});
