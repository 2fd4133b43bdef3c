// What a worker of any Debian release must pass.
import { beforeAll, expect, test } from "vitest";
import { nodesReady, podManifest } from "../../kube/harness/index.ts";
import { PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { patiently, SLOW_MS } from "./patience.ts";
import type { Root } from "./roots.ts";
import { type Client, expectTraffic, fetchFrom, NODE_PORTS, reaches, type Site, startSite, WEB_PORT } from "./site.ts";
import { WORKER } from "./worker.ts";

export function testWorker(root: Root, linux: RegExp): void {
  const scope = suiteScope();
  let site: Site;
  beforeAll(async () => {
    site = await startSite(scope, root);
  });

  async function applyPolicy(name: string, app: string, spec: object): Promise<void> {
    const { cluster } = site;
    const policy = { podSelector: { matchLabels: { app } }, ...spec };
    await cluster.apply({
      apiVersion: "networking.k8s.io/v1",
      kind: "NetworkPolicy",
      metadata: { name },
      spec: policy,
    });
    testScope().defer(() => cluster.kubectl(["delete", "networkpolicy", name]));
  }
  const pods = (app: string) => [{ podSelector: { matchLabels: { app } } }];

  /** Waits for a fetch that fails because the worker's policy dropped it, and not because the machine is slow. */
  async function denied(direction: string, client: Client, addresses: string[], port = WEB_PORT): Promise<void> {
    const count = () => site.worker.run(`nft list chain inet podwire-policy ${direction}_denied`);
    for (const address of addresses) {
      await patiently(async () => {
        const before = await count();
        await expect(fetchFrom(client, address, port), `${client.addresses} to ${address}`).rejects.toThrow();
        expect(await count()).not.toBe(before);
      }, SLOW_MS / 2);
    }
  }

  test("the agent runs confined by AppArmor, in a cgroup v2 of systemd's, and finds nothing wrong", async () => {
    const { worker } = site;
    expect(await worker.run("uname -r")).toMatch(linux);
    const agent = "/proc/$(pgrep -f '^/usr/bin/podwire agent')";
    expect(await worker.run(`cat ${agent}/attr/current`)).toBe("cri-containerd.apparmor.d (enforce)");
    expect(await worker.run(`cat ${agent}/cgroup`)).toMatch(/^0::\/kubepods\.slice\/.*\.scope$/);
    expect(await worker.doctor()).toEqual([]);
  });

  test("status names the plugin directory that Debian gives containerd, and its remedy lets pods start", async () => {
    const { cluster, worker } = site;
    const problems = async () => {
      const { stdout } = await cluster.namespace.attempt([
        PODWIRE,
        "status",
        `--kubeconfig=${cluster.kubeconfig}`,
        "-o",
        "json",
      ]);
      return JSON.parse(stdout).problems;
    };
    const setDirectory = (line: string) =>
      worker.run(`sed -i 's|^ *bin_dir.*|${line}|' /etc/containerd/config.toml; systemctl restart containerd`);
    await setDirectory(await worker.run("grep bin_dir /etc/containerd/config.toml.stock"));
    testScope().defer(() => cluster.kubectl(["delete", "pod", "stuck", "--wait=false"]));
    await cluster.apply(podManifest("stuck", worker));

    await patiently(async () => {
      const message = expect.stringMatching(/in \/usr\/lib\/cni; .*\/opt\/cni\/bin.*bin_dir/);
      expect(await problems()).toContainEqual({ kind: "Node", name: WORKER, reason: "PluginNotFound", message });
    }).finally(() => setDirectory('bin_dir = "/opt/cni/bin"'));

    await cluster.kubectl(["wait", "--for=condition=Ready", "pod/stuck", "--timeout=4m"], { timeoutMs: SLOW_MS });
    await patiently(async () => expect(await problems()).toEqual([]));
  });

  test("with kube-proxy in IPVS mode, pods, Services, NodePorts and hostPorts work", async () => {
    const { worker, far, beside, near, outside, services } = site;
    await expectTraffic(site);
    expect(await worker.run("ip -o address show kube-ipvs0")).toContain(` ${services.far[0]}/`);
    await reaches(beside, services.far, { as: beside });
    await reaches(near, services.far, { as: near });
    await reaches(far, services.far);
    await reaches(worker, services.near);
    for (const port of Object.values(NODE_PORTS)) await reaches(outside, worker.addresses, { port });
  });

  test("ingress policy holds for what comes through IPVS", async () => {
    const { worker, far, beside, near, outside, services } = site;
    await applyPolicy("from-near", "far", { ingress: [{ from: pods("near") }] });
    await denied("ingress", beside, services.far);
    await denied("ingress", outside, worker.addresses, NODE_PORTS.far);
    await reaches(near, services.far, { as: near });
    await reaches(worker, far.addresses);
    await applyPolicy("from-beside", "far", { ingress: [{ from: pods("beside") }] });
    await reaches(beside, services.far, { as: beside });
  });

  test("egress policy goes by the pod behind a Service of IPVS", async () => {
    const { beside, near, services } = site;
    // These ranges hold the Services' addresses, and no pod's.
    const blocks = ["10.96.0.0/16", "fd00:10:96::/112"].map((cidr) => ({ ipBlock: { cidr } }));
    await applyPolicy("to-near", "beside", { policyTypes: ["Egress"], egress: [{ to: [...pods("near"), ...blocks] }] });
    await denied("egress", beside, services.far);
    await reaches(beside, services.near, { as: beside });
    await reaches(beside, near.addresses, { as: beside });
  });

  test("after a reboot the worker has its blocks, its pods talk and its policy holds", async () => {
    const { cluster, worker, far, beside, near, services } = site;
    const blocks = async () => (await cluster.get("node", WORKER)).metadata.annotations["podwire.io/pod-cidrs"];
    const before = await blocks();
    await applyPolicy("from-far", "beside", { ingress: [{ from: pods("far") }] });
    await denied("ingress", near, beside.addresses.slice(0, 1));

    await worker.reboot();

    await Promise.all([far.find(), beside.find()]);
    await patiently(() => nodesReady(cluster, 0));
    expect(await blocks()).toBe(before);
    await expectTraffic(site);
    await reaches(near, services.far, { as: near });
    await reaches(far, beside.addresses, { as: far });
    await denied("ingress", near, beside.addresses);
    expect(await worker.doctor()).toEqual([]);
  });
}
