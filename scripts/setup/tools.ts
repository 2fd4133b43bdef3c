import { join } from "node:path";
import { execa } from "execa";
import { DEMO_TOOLS, missingOf, requireTools, type Tools } from "../../controller/demo/tools.ts";

const TEST: Tools = {
  ...DEMO_TOOLS,
  conntrack: "conntrack",
  flock: "util-linux",
  patchelf: "patchelf",
  ping: "iputils-ping",
  strace: "strace",
};
const IMAGE: Tools = { ...DEMO_TOOLS, buildah: "buildah", patchelf: "patchelf", "/etc/protocols": "netbase" };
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
  runc: "runc",
};

/** What each kind of run needs of the system: a program or a file, and its Debian package. */
export const TOOLS: Record<string, Tools> = {
  demo: DEMO_TOOLS,
  test: TEST,
  image: IMAGE,
  kube: KUBE,
  bench: { ...KUBE, "/usr/bin/time": "time" },
};

/** Installs what is missing where it may, and otherwise names it. */
export async function provide(tools: Tools): Promise<void> {
  const { packages } = missingOf(tools);
  if (packages.length > 0)
    await execa(process.execPath, [join(import.meta.dirname, "apt.js"), ...packages], { stdio: "inherit" });
  requireTools(tools);
}
