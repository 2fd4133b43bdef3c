// flannel for tests: the real flanneld and reference plugins, with a stand-in for flannel's own plugin.
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type ControlPlane, PAUSE_IMAGE, tools } from "../harness/index.ts";

export const FLANNELD = join(await tools("flanneld"), "flannel");
const PLUGINS = await tools("plugins");

export const POD_RANGES = "10.244.0.0/16,fd00:10:244::/56";
export const CONFLIST = "10-flannel.conflist";
/** Where a node has what flannel's image would hold. */
export const PAYLOAD = "/opt/flannel";

/** The config of flannel's manifest, with the bandwidth plugin that k3s adds. */
export const CNI_CONFIG = {
  name: "cbr0",
  cniVersion: "0.3.1",
  plugins: [
    { type: "flannel", delegate: { hairpinMode: true, isDefaultGateway: true } },
    { type: "portmap", capabilities: { portMappings: true } },
    { type: "bandwidth", capabilities: { bandwidth: true } },
  ],
};

export function networkConfig(Backend: object, more = {}): string {
  const [Network, IPv6Network] = POD_RANGES.split(",");
  return JSON.stringify({ Network, IPv6Network, EnableIPv6: true, Backend, ...more });
}

export function copyPlugins(binDir: string): void {
  for (const name of ["loopback", "bridge", "host-local", "portmap", "bandwidth"])
    cpSync(join(PLUGINS, name), join(binDir, name));
}

export function copyPayload(directory: string, kubeconfig: string): void {
  cpSync(FLANNELD, join(directory, "flanneld"));
  cpSync(join(import.meta.dirname, "flannel-plugin.sh"), join(directory, "flannel"));
  writeFileSync(join(directory, "kubeconfig"), kubeconfig);
}

/** As flannel's manifest has it, but that each container runs in the node's root, where iptables is. */
export async function applyFlannel({ apply }: ControlPlane): Promise<void> {
  const metadata = (name: string) => ({ name, namespace: "kube-flannel", labels: { app: "flannel" } });
  const container = (name: string, script: string) => ({
    name,
    image: PAUSE_IMAGE,
    command: ["sh", "-ec", script],
    env: [
      { name: "NODE_NAME", valueFrom: { fieldRef: { fieldPath: "spec.nodeName" } } },
      { name: "PATH", value: "/usr/sbin:/usr/bin:/sbin:/bin" },
    ],
    securityContext: { privileged: true },
    volumeMounts: [
      { name: "host", mountPath: "/host" },
      { name: "config", mountPath: "/etc/kube-flannel" },
    ],
  });
  const install = `cp /host${PAYLOAD}/flannel /host/opt/cni/bin/flannel.new; mv /host/opt/cni/bin/flannel.new /host/opt/cni/bin/flannel
    cp /etc/kube-flannel/net-conf.json /host${PAYLOAD}; mkdir -p /host/etc/cni/net.d
    cp /etc/kube-flannel/cni-conf.json /host/etc/cni/net.d/${CONFLIST}`;
  const flags = `--ip-masq --kube-subnet-mgr --kubeconfig-file=${PAYLOAD}/kubeconfig --net-config-path=${PAYLOAD}/net-conf.json`;
  const data = { "cni-conf.json": JSON.stringify(CNI_CONFIG), "net-conf.json": networkConfig({ Type: "vxlan" }) };
  const spec = {
    hostNetwork: true,
    automountServiceAccountToken: false,
    tolerations: [{ operator: "Exists", effect: "NoSchedule" }],
    affinity: {
      nodeAffinity: {
        requiredDuringSchedulingIgnoredDuringExecution: {
          nodeSelectorTerms: [{ matchExpressions: [{ key: "kubernetes.io/os", operator: "In", values: ["linux"] }] }],
        },
      },
    },
    initContainers: [container("install-cni", install)],
    containers: [container("kube-flannel", `exec chroot /host ${PAYLOAD}/flanneld ${flags}`)],
    volumes: [
      { name: "host", hostPath: { path: "/" } },
      { name: "config", configMap: { name: "kube-flannel-cfg" } },
    ],
  };
  await apply(
    { apiVersion: "v1", kind: "Namespace", metadata: { name: "kube-flannel" } },
    { apiVersion: "v1", kind: "ConfigMap", metadata: metadata("kube-flannel-cfg"), data },
    {
      apiVersion: "apps/v1",
      kind: "DaemonSet",
      metadata: metadata("kube-flannel-ds"),
      spec: {
        selector: { matchLabels: { app: "flannel" } },
        template: { metadata: { labels: { app: "flannel" } }, spec },
      },
    },
  );
}

/** A shell script that prints each link, rule, route and file of flannel and its plugins on a host. */
export const leftovers = (...directories: string[]) => `{
  ip link; ip route; ip -6 route; nft list ruleset; iptables-legacy-save; ip6tables-legacy-save
  find ${directories.join(" ")} -mindepth 1 -printf '%P\\n'
} 2>/dev/null | grep -E 'flannel|FLANNEL|cni0|cbr0|CNI-|cni_hostport|bwp|: veth' || true`;
