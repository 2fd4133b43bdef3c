// A Kubernetes worker on stock Debian: systemd runs containerd, the kubelet and kube-proxy, as on any server. The
// control plane stays outside, at full speed.
import * as fs from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import { testImages } from "../../kube/harness/images.ts";
import { type Cluster, PAUSE_IMAGE, tools } from "../../kube/harness/index.ts";
import { eventually } from "../../support/eventually.ts";
import { guestAt } from "./guest.ts";
import { patiently } from "./patience.ts";
import { agentPort, card, drive, qemuCommand } from "./qemu.ts";
import { makeDisk, type Root } from "./roots.ts";

export const WORKER = "worker";
export const WORKER_ADDRESSES = ["192.0.2.101", "2001:db8::101"];
export const GATEWAYS = ["192.0.2.1", "2001:db8::1"];
export const POD_RANGES = ["10.244.0.0/16", "fd00:10:244::/56"];
export const KUBECONFIG = "/etc/kubernetes/admin.conf";

export type Worker = Awaited<ReturnType<typeof startWorker>>;

const CONTAINERD = `version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "${PAUSE_IMAGE}"
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = { SystemdCgroup = true }
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "/opt/cni/bin"
`;

const KUBELET = {
  apiVersion: "kubelet.config.k8s.io/v1beta1",
  kind: "KubeletConfiguration",
  authentication: { anonymous: { enabled: true }, webhook: { enabled: false } },
  authorization: { mode: "AlwaysAllow" },
  cgroupDriver: "systemd",
  resolvConf: "",
  imageGCHighThresholdPercent: 100,
  localStorageCapacityIsolation: false,
  evictionHard: { "memory.available": "1Mi" },
};

const interfaces = (addresses: string[]) => `auto eth0
iface eth0 inet static
  address ${addresses[0]}/24
  gateway ${GATEWAYS[0]}
iface eth0 inet6 static
  address ${addresses[1]}/64
  gateway ${GATEWAYS[1]}
  dad-attempts 0
`;

const unit = (...command: string[]) => `[Unit]
After=network-online.target containerd.service
[Service]
ExecStart=/usr/local/bin/${command.join(" ")}
Restart=always
RestartSec=2
[Install]
WantedBy=multi-user.target
`;

export interface WorkerOptions {
  /** It is given what becomes the worker's /usr/local. */
  addFiles?(tree: string): void;
  /** 2 for a second worker. */
  number?: 1 | 2;
}

const IDENTITIES = {
  1: { name: WORKER, addresses: WORKER_ADDRESSES },
  2: { name: `${WORKER}-2`, addresses: ["192.0.2.103", "2001:db8::103"] },
};

/**
 * Boots a worker on a dual-stack cluster's bridge, with kube-proxy in IPVS mode, and loads podwire's image. Its card
 * eth0 has its addresses, and eth1 is a spare on the same bridge.
 */
export async function startWorker(
  cluster: Cluster,
  root: Root,
  image: string,
  { addFiles, number = 1 }: WorkerOptions = {},
) {
  const { scope, namespace } = cluster;
  const { name, addresses } = IDENTITIES[number];
  const dir = scope.tempDir();
  const [disk, socket] = [join(dir, "disk"), join(dir, "agent")];
  const tree = await stageFiles(cluster, join(dir, "files"), image, IDENTITIES[number]);
  addFiles?.(tree);
  await makeDisk(tree, disk, "1G");
  const taps = [`vm${number}a`, `vm${number}b`];
  await namespace.ip(...taps.flatMap((tap) => [`tuntap add ${tap} mode tap`, `link set ${tap} master lan up`]));
  const cards = taps.flatMap((tap, index) => card(tap, `52:54:00:00:0${number - 1}:0${index + 1}`));
  const qemu = namespace.start(qemuCommand(root, [...drive(disk), ...cards, ...agentPort(socket)]));
  const explaining = (cause: unknown) => {
    throw new Error(`the worker did not boot:\n${qemu.log().slice(-4000)}`, { cause });
  };
  await eventually(() => fs.existsSync(socket)).catch(explaining);
  const guest = guestAt(scope, socket);
  await guest.booted().catch(explaining);

  await guest.run(`
    echo '/dev/vdb /usr/local ext4 ro 0 0' >>/etc/fstab
    mount /usr/local
    cp --recursive --backup --suffix=.stock /usr/local/etc /
    hostname ${name}
    systemctl --no-reload enable containerd kubelet kube-proxy
    systemctl daemon-reload
    ifup eth0
    systemctl start containerd
    for image in /usr/local/images/*; do ctr --namespace=k8s.io images import "$image"; done
    systemctl start kubelet kube-proxy`);
  await patiently(() => cluster.kubectl(["get", "node", name]));

  return {
    ...guest,
    name,
    addresses,
    ctr: (...words: string[]) => guest.run(`ctr --namespace=k8s.io ${words.join(" ")}`),
    /** What `podwire doctor` finds, run on the host from the installed plugin. */
    async doctor(): Promise<{ check: string; problem: string; remedy: string }[]> {
      const { stdout, stderr } = await guest.attempt(`/opt/cni/bin/podwire doctor --kubeconfig ${KUBECONFIG} -o json`);
      if (!stdout) throw new Error(`podwire doctor printed no report:\n${stderr}`);
      const { findings, unchecked } = JSON.parse(stdout);
      if (unchecked.length > 0) throw new Error(`podwire doctor left out checks: ${JSON.stringify(unchecked)}`);
      return findings;
    },
  };
}

/** Lays out what the worker finds in /usr/local. */
async function stageFiles(
  cluster: Cluster,
  tree: string,
  image: string,
  { name, addresses }: (typeof IDENTITIES)[1],
): Promise<string> {
  const bin = await tools("kubernetes");
  const [pause] = await testImages();
  const copies = {
    "bin/kubelet": join(bin, "kubelet"),
    "bin/kube-proxy": join(bin, "kube-proxy"),
    "images/pause.tar": pause,
    "images/podwire.tar": image,
  };
  for (const [path, source] of Object.entries(copies)) fs.cpSync(source, join(tree, path));
  const texts = {
    "/etc/hostname": name,
    "/etc/network/interfaces": interfaces(addresses),
    "/etc/containerd/config.toml": CONTAINERD,
    "/etc/kubernetes/kubelet.json": JSON.stringify(KUBELET),
    "/etc/kubernetes/kubelet.conf": selfContained(cluster.kubeletKubeconfig(name)),
    [KUBECONFIG]: selfContained(cluster.kubeconfig),
    "/etc/systemd/system/kubelet.service": unit(
      "kubelet --config=/etc/kubernetes/kubelet.json --kubeconfig=/etc/kubernetes/kubelet.conf",
      // Under emulation, gathering statistics at the usual rate would keep a core busy.
      `--node-ip=${addresses} --housekeeping-interval=1m`,
    ),
    "/etc/systemd/system/kube-proxy.service": unit(
      `kube-proxy --proxy-mode=ipvs --cluster-cidr=${POD_RANGES} --kubeconfig=${KUBECONFIG}`,
    ),
  };
  for (const [path, text] of Object.entries(texts)) {
    fs.mkdirSync(join(tree, path, ".."), { recursive: true });
    fs.writeFileSync(join(tree, path), text);
  }
  return tree;
}

/** A kubeconfig, with the certificate that it names put into it. */
export function selfContained(path: string): string {
  const config = parse(fs.readFileSync(path, "utf8"));
  const { "certificate-authority": file, ...rest } = config.clusters[0].cluster;
  config.clusters[0].cluster = { ...rest, "certificate-authority-data": fs.readFileSync(file, "base64") };
  return JSON.stringify(config);
}
