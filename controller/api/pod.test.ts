import { expect, test } from "vitest";
import { readPod } from "./pod.ts";
import { ownersOf } from "./pod-addresses.ts";

const read = (name: string, rest: object, metadata = {}) =>
  readPod({ metadata: { namespace: "x", name, uid: "1", ...metadata }, ...rest });
const status = { podIPs: [{ ip: "10.0.0.2" }] };

test("a pod on the host's network, or one that has ended, is no pod to policy", () => {
  expect(read("a", { spec: { hostNetwork: true }, status })).toBeUndefined();
  for (const phase of ["Succeeded", "Failed"]) expect(read("a", { status: { ...status, phase } })).toBeUndefined();
  expect(read("a", { status: { phase: "Pending" } })?.addresses).toEqual([]);
});

test("a static pod goes by the uid that the kubelet runs it under", () => {
  expect(read("a", {}, { annotations: { "kubernetes.io/config.mirror": "abc" } })?.uid).toBe("abc");
});

test("sidecars name ports, and other init containers do not", () => {
  const ports = (name?: string) => [{ name, containerPort: 80 }];
  const spec = {
    containers: [{ ports: ports("main") }, { ports: ports() }],
    initContainers: [{ ports: ports("init") }, { ports: ports("sidecar"), restartPolicy: "Always" }],
  };
  expect(read("a", { spec })?.ports.map(({ name }) => name)).toEqual(["main", "sidecar"]);
});

test.each([
  [["live"], "live"],
  [["dying"], "dying"],
  [["dying", "live"], "live"],
  [["live", "dying"], "live"],
  [["dying", "dying", "live"], "live"],
  [["live", "live"], undefined],
  [["live", "live", "dying"], undefined],
])("of the pods %j, an address belongs to %s", (names, owner) => {
  const pods = names.flatMap(
    (name) => read(name, { status }, name === "dying" ? { deletionTimestamp: "now" } : {}) ?? [],
  );
  expect(ownersOf(pods).get("10.0.0.2")?.name).toBe(owner);
});
