import { join } from "node:path";
import { execa } from "execa";
import { DEMO_TOOLS, missingOf, requireTools, type Tools } from "../../controller/cli/demo/tools.ts";
import { type Programs, providePrograms } from "./debian-programs.ts";
import { NFT_VERSIONS, nftOf } from "./nft-versions.ts";
import { unpack } from "./unpack.ts";

const TEST: Tools = {
  ...DEMO_TOOLS,
  conntrack: "conntrack",
  ethtool: "ethtool",
  flock: "util-linux",
  "iptables-legacy": "iptables",
  nft: "nftables",
  patchelf: "patchelf",
  ping: "iputils-ping",
  strace: "strace",
  // nft looks up the names of protocols here.
  "/etc/protocols": "netbase",
};
const IMAGE: Tools = { curl: "curl", "dpkg-deb": "dpkg", tar: "tar" };
const RELEASE: Tools = { ...IMAGE, "qemu-aarch64": "qemu-user", "qemu-x86_64": "qemu-user" };
const KUBE: Tools = {
  ...TEST,
  ...RELEASE,
  busybox: "busybox-static",
  containerd: "containerd",
  dash: "dash",
  // flanneld has a backend in C.
  gcc: "gcc",
  "/usr/include/stdlib.h": "libc6-dev",
  git: "git",
  iptables: "iptables",
  "nc.openbsd": "netcat-openbsd",
  prometheus: "prometheus",
  promtool: "prometheus",
  openssl: "openssl",
  runc: "runc",
  skopeo: "skopeo",
};
const VM: Tools = {
  ...KUBE,
  cpio: "cpio",
  depmod: "kmod",
  mke2fs: "e2fsprogs",
  mmdebstrap: "mmdebstrap",
  "qemu-system-aarch64": "qemu-system-arm",
  "qemu-system-x86_64": "qemu-system-x86",
};

/** What each kind of run needs of the system: a program or a file, and its Debian package. */
export const TOOLS: Record<string, Tools> = {
  demo: DEMO_TOOLS,
  test: TEST,
  image: IMAGE,
  release: RELEASE,
  kube: KUBE,
  vm: VM,
  bench: { ...KUBE, "/usr/bin/time": "time", iperf3: "iperf3" },
};

/** The routers of the BGP tests. */
export const ROUTERS: Programs = { name: "routers", release: "bookworm", packages: ["bird2", "frr", "gobgpd"] };

/** Packages that start a service when they are installed. */
const SERVICES = ["prometheus"];

/** Installs what is missing where it may, and otherwise names it. */
export async function provide(tools: Tools): Promise<void> {
  await unpack(Object.fromEntries(Object.entries(tools).filter(([, source]) => SERVICES.includes(source))));
  const packages = missingOf(tools).packages.filter((name) => !SERVICES.includes(name));
  if (packages.length > 0)
    await execa(process.execPath, [join(import.meta.dirname, "apt.js"), ...packages], { stdio: "inherit" });
  requireTools(tools);
  if (tools.nft)
    for (const programs of [...Object.keys(NFT_VERSIONS).map(nftOf), ROUTERS]) await providePrograms(programs);
}
