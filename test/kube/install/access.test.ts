import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { eventually, suiteScope } from "../../support/index.ts";
import { type ControlPlane, MANIFESTS, startControlPlane } from "../harness/index.ts";

const scope = suiteScope();
let plane: ControlPlane;
const users = { agent: "", unboundAgent: "", newAgent: "", controller: "", kubelet: "" };

const as = (user: keyof typeof users, args: string[]) => plane.kubectl([`--kubeconfig=${users[user]}`, ...args]);
const annotation = (key: string, value: string | null) => ({ metadata: { annotations: { [key]: value } } });
const condition = (type: string, status: string) => ({ status: { conditions: [{ type, status }] } });

/** Rejects with the refusal. kubectl would first read the status, which none of these users may. */
async function patch(user: keyof typeof users, node: string, body: object): Promise<void> {
  const { clusters, users: entries } = JSON.parse(readFileSync(users[user], "utf8"));
  const { token, as: name, "as-groups": groups } = entries[0].user;
  const headers = [
    "Content-Type: application/strategic-merge-patch+json",
    `Authorization: Bearer ${token}`,
    ...(name ? [`Impersonate-User: ${name}`, `Impersonate-Group: ${groups}`] : []),
  ];
  const curl = ["curl", "-sS", "--noproxy", "*", "--cacert", clusters[0].cluster["certificate-authority"]];
  const request = [...headers.flatMap((header) => ["-H", header]), "-X", "PATCH", "-d", JSON.stringify(body)];
  const answer = JSON.parse(
    await plane.namespace.run([...curl, ...request, `${plane.server}/api/v1/nodes/${node}/status`]),
  );
  if (answer.kind !== "Node") throw new Error(answer.message);
}

beforeAll(async () => {
  plane = await startControlPlane(scope);
  await plane.kubectl(["apply", "-k", MANIFESTS]);
  for (const name of ["a", "b", "blank"]) await plane.addBareNode(name);
  await plane.kubectl(["annotate", "node", "a", "podwire.io/mtu=1400", "other=kept"]);
  users.agent = await plane.serviceAccountKubeconfig("podwire-agent", { node: "a" });
  users.newAgent = await plane.serviceAccountKubeconfig("podwire-agent", { node: "blank" });
  users.unboundAgent = await plane.serviceAccountKubeconfig("podwire-agent");
  users.controller = await plane.serviceAccountKubeconfig("podwire-controller");
  users.kubelet = plane.kubeletKubeconfig("a");
  await patch("kubelet", "a", condition("Ready", "True"));
  // Policies take effect a moment after they are stored. Until then, each of these writes succeeds.
  let round = 0;
  for (const user of ["agent", "kubelet"] as const) {
    await eventually(() =>
      expect(patch(user, "a", annotation("podwire.io/x", `${round++}`))).rejects.toThrow(/denied/),
    );
  }
});

describe("an agent", () => {
  test("writes its report and its condition on its own Node", async () => {
    await patch("agent", "a", {
      ...annotation("podwire.io/report", "{}"),
      ...condition("NetworkUnavailable", "False"),
    });
    const { metadata, status } = await plane.get("node", "a");
    expect(metadata.annotations).toMatchObject({ "podwire.io/report": "{}", other: "kept" });
    expect(status.conditions).toContainEqual(expect.objectContaining({ type: "NetworkUnavailable", status: "False" }));
  });

  test("writes to a Node that has no annotation or condition yet", async () => {
    await patch("newAgent", "blank", {
      ...annotation("podwire.io/report", "{}"),
      ...condition("NetworkUnavailable", "True"),
    });
    expect((await plane.get("node", "blank")).metadata.annotations).toEqual({ "podwire.io/report": "{}" });
  });

  test("is refused on another Node, and anywhere with a token that names no node", async () => {
    const report = annotation("podwire.io/report", "forged");
    await expect(patch("agent", "b", report)).rejects.toThrow(/only the Node that it runs on/);
    await expect(patch("agent", "b", condition("NetworkUnavailable", "True"))).rejects.toThrow(/only the Node/);
    await expect(patch("unboundAgent", "a", report)).rejects.toThrow(/only the Node/);
    expect((await plane.get("node", "b")).metadata.annotations).toBeUndefined();
  });

  test.each(["create addressblocks.podwire.io", "update addresspools.podwire.io", "patch nodes", "list secrets"])(
    "may not %s",
    async (action) => {
      await expect(as("agent", ["auth", "can-i", ...action.split(" ")])).rejects.toThrow(/^no$/m);
    },
  );
});

describe.each(["agent", "controller"] as const)("the %s's account", (user) => {
  test.each([
    ["set the endpoint", annotation("podwire.io/endpoint", "192.0.2.99"), /of the annotations/],
    ["remove the MTU", annotation("podwire.io/mtu", null), /of the annotations/],
    ["change another annotation", annotation("other", "changed"), /of the annotations/],
    ["add a label", { metadata: { labels: { trusted: "yes" } } }, /labels/],
    ["add a finalizer", { metadata: { finalizers: ["example.com/hold"] } }, /finalizers/],
    ["change Ready", condition("Ready", "False"), /of the status/],
    ["change an address", { status: { addresses: [{ type: "InternalIP", address: "192.0.2.99" }] } }, /of the status/],
    ["remove the addresses", { status: { addresses: null } }, /of the status/],
    ["add capacity", { status: { capacity: { pods: "999" } } }, /of the status/],
  ])("cannot %s", async (_, body, message) => {
    await expect(patch(user, "a", body)).rejects.toThrow(message);
  });
});

test("the controller may get the two ConfigMaps that state the pod ranges, and no more", async () => {
  const can = (user: keyof typeof users, action: string) =>
    plane.tryKubectl([`--kubeconfig=${users[user]}`, "auth", "can-i", "-n", "kube-system", ...action.split(" ")]);
  for (const name of ["kubeadm-config", "kube-proxy"]) {
    expect((await can("controller", `get configmaps/${name}`)).stdout).toBe("yes");
    expect((await can("controller", `update configmaps/${name}`)).stdout).toBe("no");
    expect((await can("agent", `get configmaps/${name}`)).stdout).toBe("no");
  }
  for (const action of ["get configmaps/coredns", "list configmaps"]) {
    expect((await can("controller", action)).stdout).toBe("no");
  }
});

test("only the controller publishes a lease", async () => {
  const lease = annotation("podwire.io/pod-cidrs", "10.244.9.0/24");
  await expect(patch("agent", "a", lease)).rejects.toThrow(/may change only podwire.io\/report/);
  await expect(patch("kubelet", "a", lease)).rejects.toThrow(/a kubelet may not/);
  await expect(patch("controller", "a", lease)).resolves.toBeUndefined();
});

test("a kubelet registers and annotates its Node, but with none of podwire's settings", async () => {
  await expect(patch("kubelet", "a", annotation("volumes", "managed"))).resolves.toBeUndefined();
  await expect(as("kubelet", ["annotate", "node", "a", "podwire.io/mtu-"])).rejects.toThrow(/a kubelet may not/);
  const register = (annotations?: object) =>
    plane.kubectl([`--kubeconfig=${plane.kubeletKubeconfig("new")}`, "create", "--validate=false", "-f", "-"], {
      input: JSON.stringify({ apiVersion: "v1", kind: "Node", metadata: { name: "new", annotations } }),
    });
  await expect(register({ "podwire.io/endpoint": "192.0.2.99" })).rejects.toThrow(/a kubelet may not/);
  expect(await register()).toBe("node/new created");
});
