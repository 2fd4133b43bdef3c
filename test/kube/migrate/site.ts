// flannel on hosts with no kubelet, as under k3s: flanneld is a process, and the test plays the runtime with cnitool.
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { locate } from "../../../scripts/image/programs.ts";
import { agentHost } from "../../support/agent.ts";
import { type Daemon, echoServer, eventually, Namespace, PODWIRE, type Scope } from "../../support/index.ts";
import { actAsSwitch } from "../../support/links.ts";
import { MANIFESTS, startControlPlane, tools } from "../harness/index.ts";
import { CNI_CONFIG, CONFLIST, copyPlugins, FLANNELD, leftovers, networkConfig, POD_RANGES } from "./flannel.ts";

const CNITOOL = join(await tools("cnitool"), "cnitool");

export interface SiteOptions {
  backend: object;
  rules: "iptables" | "iptables-legacy" | "nftables";
}

export type Site = Awaited<ReturnType<typeof startSite>>;
export type Host = Awaited<ReturnType<Site["addHost"]>>;

export async function startSite(scope: Scope, { backend, rules }: SiteOptions) {
  const plane = await startControlPlane(scope, { dualStack: true });
  actAsSwitch(plane.namespace);
  await plane.kubectl(["apply", "-f", join(MANIFESTS, "crds")]);
  await plane.kubectl(["wait", "--for=condition=Established", "crd", "--all"]);
  const env = { KUBECONFIG: plane.kubeconfig };
  plane.namespace.start([PODWIRE, "controller", `--cluster-cidr=${POD_RANGES}`], { env });

  const shared = scope.tempDir();
  writeFileSync(join(shared, "net.json"), networkConfig(backend, { EnableNFTables: rules === "nftables" }));
  symlinkSync(FLANNELD, join(shared, "flanneld"));
  for (const name of rules === "iptables-legacy" ? ["iptables", "ip6tables"] : []) {
    for (const suffix of ["", "-save", "-restore"])
      symlinkSync(locate(`${name}-legacy${suffix}`), join(shared, name + suffix));
  }
  const PATH = `${shared}:${process.env.PATH}`;
  const plugins = CNI_CONFIG.plugins.map((plugin) =>
    plugin.type === "portmap" ? { ...plugin, backend: rules === "nftables" ? rules : "iptables" } : plugin,
  );
  let count = 0;

  /** A Node with podCIDRs, on which nothing runs yet. */
  async function addHost(name: string) {
    const host = await plane.addHost(name);
    const { namespace } = host;
    const podCIDRs = [`10.244.${++count}.0/24`, `fd00:10:244:${count}::/64`];
    const addresses = host.addresses.map((address) => ({ type: "InternalIP", address }));
    // flanneld crashes on a Node with no annotation, which a kubelet never makes.
    const metadata = { name, annotations: { "volumes.kubernetes.io/controller-managed-attach-detach": "true" } };
    const object = { apiVersion: "v1", kind: "Node", metadata, spec: { podCIDRs }, status: { addresses } };
    await plane.kubectl(["create", "-f", "-"], { input: JSON.stringify(object) });
    for (const path of ["ipv4/ip_forward", "ipv6/conf/all/forwarding", "ipv4/conf/all/rp_filter"])
      namespace.sysctl(path, 1);

    const [varLib, run] = [scope.tempDir(), scope.tempDir()];
    const cniStateDir = join(varLib, "cni");
    const agent = agentHost(scope, host, [`--cni-state-dir=${cniStateDir}`], env);
    const { binDir, confDir } = agent;
    let flanneld: Daemon;

    /** Runs a verb with the first config, as containerd does. */
    async function cni(verb: string, pod: Namespace, podName: string, capabilities?: object) {
      const [first] = readdirSync(confDir)
        .filter((file) => file.endsWith(".conflist"))
        .sort();
      const network = JSON.parse(readFileSync(join(confDir, first), "utf8")).name;
      const mounts = 'mount --bind "$0" /var/lib; exec "$@"';
      const command = ["unshare", "--mount", "sh", "-ec", mounts, varLib, CNITOOL, verb, network, pod.path];
      const CNI_ARGS = `IgnoreUnknown=1;K8S_POD_NAMESPACE=default;K8S_POD_NAME=${podName}`;
      const more = { PATH, CNI_ARGS, NETCONFPATH: confDir, CNI_PATH: binDir, CAP_ARGS: JSON.stringify(capabilities) };
      const output = await namespace.run(command, { env: more });
      return output ? JSON.parse(output) : undefined;
    }

    const node = () => plane.get("node", name);
    const takeover = async () => JSON.parse((await node()).metadata.annotations["podwire.io/report"]).takeover;
    return {
      ...agent,
      cniStateDir,
      podCIDRs,
      node,
      takeover,

      async startFlannel(): Promise<void> {
        mkdirSync(confDir, { recursive: true });
        if (!existsSync(join(binDir, "bridge"))) copyPlugins(binDir);
        const standIn = readFileSync(join(import.meta.dirname, "flannel-plugin.sh"), "utf8");
        writeFileSync(join(binDir, "flannel"), standIn.replace("/run/flannel", run), { mode: 0o755 });
        writeFileSync(join(confDir, CONFLIST), JSON.stringify({ ...CNI_CONFIG, plugins }));
        const flags = [
          `--kubeconfig-file=${plane.kubeconfig}`,
          `--net-config-path=${shared}/net.json`,
          `--subnet-file=${run}/subnet.env`,
        ];
        const command = [join(shared, "flanneld"), "--ip-masq", "--kube-subnet-mgr", ...flags];
        flanneld = namespace.start(command, { env: { PATH, NODE_NAME: name } });
        await eventually(() => flanneld.log().includes("Running backend"), 60_000).catch((cause) => {
          throw new Error(`flanneld did not start:\n${flanneld.log()}`, { cause });
        });
      },
      stopFlannel: () => flanneld.stop(),

      /** Starts a pod with an echo server, on whichever network has the node. */
      async startPod(podName: string, capabilities?: object) {
        const pod = await Namespace.create(scope, podName);
        const { ips } = await cni("add", pod, podName, capabilities);
        await echoServer(pod);
        return Object.assign(pod, {
          addresses: ips.map(({ address }) => address.replace(/\/.*/, "")) as string[],
          cni: (verb: string) => cni(verb, pod, podName, capabilities),
        });
      },

      request: (value?: string) =>
        plane.kubectl(["annotate", "--overwrite", "node", name, `podwire.io/takeover${value ? `=${value}` : "-"}`]),

      /** Waits until the node is in one of these phases, with nothing in its way. */
      async inPhase(...phases: (string | undefined)[]): Promise<void> {
        await eventually(async () => {
          const found = await takeover();
          if (!phases.includes(found?.phase) || found?.blockers) throw new Error(JSON.stringify(found));
        }, 60_000).catch((cause) => {
          throw new Error(`${name} is not ${phases.join(" or ")}:\n${agent.agent().log().slice(-4000)}`, { cause });
        });
      },

      async doctor() {
        const { stdout, stderr } = await namespace.attempt(
          [PODWIRE, "doctor", `--state-dir=${agent.stateDir}`, "-o", "json"],
          { env },
        );
        if (!stdout) throw new Error(stderr);
        const { findings, unchecked } = JSON.parse(stdout);
        return [...findings, ...unchecked];
      },

      leftovers: () => namespace.run(["sh", "-c", leftovers(cniStateDir, binDir, confDir)]),
    };
  }

  return {
    ...plane,
    addHost,
    outside: await plane.addHost("outside"),
    async podwire(...words: string[]) {
      const { exitCode, stdout } = await plane.namespace.attempt([PODWIRE, ...words, "-o", "json"], { env });
      return { exitCode, ...JSON.parse(stdout) };
    },
  };
}
