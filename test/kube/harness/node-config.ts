import { isIPv6 } from "node:net";
import { PAUSE_IMAGE } from "./images.ts";
import type { Host } from "./network.ts";

export interface CniPaths {
  binDir: string;
  confDir: string;
}

export const DEFAULT_PATHS: CniPaths = { binDir: "/opt/cni/bin", confDir: "/etc/cni/net.d" };

/** Containers keep the caller's OOM score. containerd 2 reads this version too. */
export const containerdConfig = ({ binDir, confDir }: CniPaths) => `version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${PAUSE_IMAGE}"
restrict_oom_score_adj = true
disable_cgroup = true
disable_apparmor = true
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "${binDir}"
conf_dir = "${confDir}"
`;

/** The kubelet manages nothing of the machine's, and collects no image, since none could be pulled again. */
export const kubeletConfig = (host: Host) => ({
  apiVersion: "kubelet.config.k8s.io/v1beta1",
  kind: "KubeletConfiguration",
  address: host.addresses[0],
  authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
  authorization: { mode: "AlwaysAllow" },
  containerRuntimeEndpoint: "unix:///run/containerd/containerd.sock",
  failCgroupV1: false,
  failSwapOn: false,
  cgroupsPerQOS: false,
  enforceNodeAllocatable: [],
  protectKernelDefaults: true,
  oomScoreAdj: 0,
  resolvConf: "",
  evictionHard: { "memory.available": "1Mi" },
  localStorageCapacityIsolation: false,
  imageGCHighThresholdPercent: 100,
  volumePluginDir: "/var/lib/kubelet/volume-plugins",
});

export interface KubeProxyOptions {
  /** By default, the ranges that podwire takes where a cluster states none. */
  clusterCidr?: string;
  proxyMode?: "iptables" | "nftables";
}

/** The zeros keep kube-proxy from writing machine-wide settings. */
export const kubeProxyFlags = (host: Host, { clusterCidr, proxyMode = "iptables" }: KubeProxyOptions = {}) => [
  `--cluster-cidr=${clusterCidr ?? host.addresses.map((ip) => (isIPv6(ip) ? "fd00:10:244::/56" : "10.244.0.0/16"))}`,
  `--proxy-mode=${proxyMode}`,
  "--conntrack-max-per-core=0",
  "--conntrack-tcp-timeout-established=0",
  "--conntrack-tcp-timeout-close-wait=0",
  "--oom-score-adj=0",
];
