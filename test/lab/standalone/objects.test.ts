import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { NODES } from "../../../controller/api/index.ts";
import { openStore } from "../../../controller/runtime/open-store.ts";
import { attempt, PODWIRE, suiteScope } from "../../support/index.ts";

const scope = suiteScope();
const object = (kind: string, name: string, rest: string) =>
  `apiVersion: ${kind === "Node" ? "v1" : "podwire.io/v1alpha1"}\nkind: ${kind}\nmetadata:\n  name: ${name}\n${rest}\n`;
const POOL = object("AddressPool", "edge", "spec:\n  ipv4: { cidrs: [10.90.0.0/22] }");
const NETWORK = object("Network", "blue", "spec: { type: routed, pool: { ipv4: 10.80.0.0/16 } }");

function fresh() {
  const root = join(scope.tempDir(), "store");
  const podwire = (line: string, input?: string | Uint8Array) =>
    attempt([PODWIRE, ...line.split(" ")], { input, env: { PODWIRE_STORE: `dir:${root}` } });
  return { root, podwire, apply: (input: string | Uint8Array) => podwire("apply -f -", input) };
}

describe("apply, get and delete", () => {
  test("what get prints can be applied, and so can a file as Windows saves it", async () => {
    const { podwire, apply } = fresh();
    expect((await apply(`${POOL}---\n${NETWORK}---\n`)).stdout).toBe("addresspool/edge created\nnetwork/blue created");
    const saved = Buffer.from(`\ufeff\n${POOL}`.replaceAll("\n", "\r\n"), "utf16le");
    for (const input of [
      saved,
      (await podwire("get pools -o yaml")).stdout,
      (await podwire("get POOL edge -o json")).stdout,
    ]) {
      expect((await apply(input)).stdout).toBe("addresspool/edge unchanged");
    }
    expect((await apply(`${POOL}  priority: 3`)).stdout).toBe("addresspool/edge configured");
  });

  test("a change of a Node keeps what its agent and the controller wrote", async () => {
    const { root, apply } = fresh();
    const store = await openStore(`dir:${root}`, {});
    const annotations = { "podwire.io/report": "r", "podwire.io/network-report": "n", "podwire.io/pod-cidrs": "c" };
    await store.create(NODES, { metadata: { name: "a", annotations: { ...annotations, old: "gone" } } });
    await apply(object("Node", "a", "  labels: { site: edge }"));
    const { metadata } = await store.get(NODES, { name: "a" });
    expect([metadata.annotations, metadata.labels]).toEqual([annotations, { site: "edge" }]);
  });

  test.each([
    ["a misspelt field", NETWORK.replace("} }", "}, mut: 1400 }"), /line 8: network\/blue: spec.mut is not a field/],
    ["a bad range", NETWORK.replace("0.0/16", "0.1/16"), /spec.pool.ipv4: .*10\.80\.0\.0\/16/],
    ["an unknown kind", NETWORK.replace("Network", "Netwrok"), /did you mean network/],
    ["a name that is a path", NETWORK.replace("blue", "../blue"), /is not a name/],
    ["a reserved name", POOL.replace("edge", "podwire-network-112001"), /the controller makes pools of such names/],
    ["a repeated object", POOL, /repeats standard input line 1/],
    ["broken YAML", "a: [", /is neither YAML nor JSON/],
    ["too much depth", `a: ${"[".repeat(100)}${"]".repeat(100)}`, /nested deeper than 64/],
    ["too many bytes", `#${"x".repeat(2 ** 20)}`, /larger than the limit of 1 MiB/],
  ])("a file with %s writes nothing", async (_, second, message) => {
    const { root, apply } = fresh();
    expect(await apply(`${POOL}---\n${second}`)).toEqual({
      exitCode: 2,
      stdout: "",
      stderr: expect.stringMatching(message),
    });
    expect(existsSync(root)).toBe(false);
  });

  test("one change or deletion that is refused holds back the others", async () => {
    const { podwire, apply } = fresh();
    await apply(NETWORK);
    expect((await apply(`${POOL}---\n${NETWORK.replace("routed", "wire")}`)).stderr).toMatch(/cannot change/);
    expect(await podwire("get pool edge")).toMatchObject({
      exitCode: 1,
      stderr: 'podwire: there is no AddressPool "edge"',
    });
    expect(await podwire("delete networks blue absent")).toMatchObject({ exitCode: 1, stdout: "" });
    expect((await podwire("delete -f -", NETWORK)).stdout).toBe("network/blue deleted");
  });

  test("a store that is absent, damaged or Kubernetes is not taken for an empty one", async () => {
    const { root, podwire, apply } = fresh();
    expect(await podwire("get pools")).toMatchObject({
      exitCode: 3,
      stderr: expect.stringContaining("there is no store"),
    });
    expect((await podwire("apply -f - --store=kubernetes", POOL)).stderr).toMatch(/use kubectl apply/);
    await apply(POOL);
    writeFileSync(join(root, "addresspools.podwire.io/cut.json"), "{");
    expect(await podwire("get pools")).toMatchObject({
      exitCode: 3,
      stdout: expect.stringContaining("edge"),
      stderr: expect.stringContaining("cut.json is damaged"),
    });
  });
});
