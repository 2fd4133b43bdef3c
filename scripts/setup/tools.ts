import { join } from "node:path";
import { execa } from "execa";
import { DEMO_TOOLS, missingOf, requireTools, type Tools } from "../../controller/cli/demo/tools.ts";
import { provideNftVersions } from "./nft-versions.ts";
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
const IMAGE: Tools = { ...DEMO_TOOLS, buildah: "buildah", patchelf: "patchelf" };
const KUBE: Tools = {
  ...TEST,
  ...IMAGE,
  busybox: "busybox-static",
  containerd: "containerd",
  curl: "curl",
  dash: "dash",
  git: "git",
  iptables: "iptables",
  "nc.openbsd": "netcat-openbsd",
  prometheus: "prometheus",
  promtool: "prometheus",
  openssl: "openssl",
  runc: "runc",
};

/** What each kind of run needs of the system: a program or a file, and its Debian package. */
export const TOOLS: Record<string, Tools> = {
  demo: DEMO_TOOLS,
  test: TEST,
  image: IMAGE,
  kube: KUBE,
  bench: { ...KUBE, "/usr/bin/time": "time", iperf3: "iperf3" },
};

/** Packages that start a service when they are installed. */
const SERVICES = ["prometheus"];

/** Installs what is missing where it may, and otherwise names it. */
export async function provide(tools: Tools): Promise<void> {
  await unpack(Object.fromEntries(Object.entries(tools).filter(([, source]) => SERVICES.includes(source))));
  const packages = missingOf(tools).packages.filter((name) => !SERVICES.includes(name));
  if (packages.length > 0)
    await execa(process.execPath, [join(import.meta.dirname, "apt.js"), ...packages], { stdio: "inherit" });
  requireTools(tools);
  if (tools.nft) await provideNftVersions();
}
