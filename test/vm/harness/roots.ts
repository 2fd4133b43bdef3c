// Debian's own systems, built from the mirror that this machine's apt uses, and cached outside the checkout.
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { join } from "node:path";
import type { Architecture } from "../../../scripts/image/architectures.ts";
import { cachedFolder } from "../../../scripts/setup/cache.ts";
import { aptSource } from "../../../scripts/setup/debian.ts";
import { run } from "../../support/process.ts";

/** Debian 11, 12 and 13, which have Linux 5.10, 6.1 and 6.12. */
export type Release = "bullseye" | "bookworm" | "trixie";

export interface Root {
  architecture: Architecture;
  kernel: string;
  initrd: string;
  /** Absent where the initrd is the whole system. */
  disk?: string;
}

const BUILD = { timeoutMs: 1_800_000 };

const SYSTEM = ["systemd-sysv", "udev", "dbus", "kmod", "apparmor", "ifupdown", "procps", "qemu-guest-agent"];
const NODE = ["containerd", "runc", "iptables", "nftables", "ipset", "conntrack", "busybox", "wireguard-tools"];
/** Installed and turned off, for a test to start. */
const NEIGHBOURS = ["network-manager", "firewalld", "ufw"];
const UNITS_OFF = [
  "NetworkManager",
  "NetworkManager-wait-online",
  "firewalld",
  "containerd",
  "apt-daily.timer",
  "apt-daily-upgrade.timer",
];
const SHELL = ["busybox", "dash", "coreutils", "kmod", "mount", "util-linux", "iproute2"];

/** A server as its installer would leave it, with a container runtime. */
export function serverRoot(release: Release): Promise<Root> {
  const flags = [
    "--variant=apt",
    `--include=${[...SYSTEM, ...NODE, ...NEIGHBOURS, "linux-image-amd64"]}`,
    // An initrd with every driver takes long to unpack under emulation.
    '--essential-hook=mkdir -p "$1/etc/initramfs-tools/conf.d"; echo MODULES=list >"$1/etc/initramfs-tools/conf.d/vm"',
    '--essential-hook=printf "%s\\n" virtio_pci virtio_blk ext4 crc32c_generic >"$1/etc/initramfs-tools/modules"',
    `--customize-hook=chroot "$1" systemctl disable ${UNITS_OFF.join(" ")}`,
    '--customize-hook=: >"$1/etc/resolv.conf"',
  ];
  const pack = async (tree: string, out: string) => {
    fs.copyFileSync(bootFile(tree, "initrd.img"), join(out, "initrd"));
    await makeDisk(tree, join(out, "disk"), "6G");
  };
  return cached(release, "amd64", flags, pack);
}

/** A kernel, its network modules and a shell, in an initrd. No program of it runs here, so it can be of any architecture. */
export function shellRoot(release: Release, architecture: Architecture): Promise<Root> {
  const flags = ["--variant=extract", `--include=${[...SHELL, `linux-image-${architecture}`]}`];
  const pack = async (tree: string, out: string) => {
    // Debian 13's packages have files only under /usr.
    for (const name of fs.existsSync(join(tree, "lib")) ? [] : ["bin", "sbin", "lib", "lib64"]) {
      fs.symlinkSync(join("usr", name), join(tree, name));
    }
    const modules = join(tree, "lib/modules");
    const [version] = fs.readdirSync(modules);
    const hardware = ["sound", "fs", "drivers/!(net)", "drivers/net/!(vxlan*|*.ko*)"];
    await run(["bash", "-O", "extglob", "-c", `rm -r ${hardware.join(" ")}`], {
      cwd: join(modules, version, "kernel"),
    });
    for (const path of ["boot", "usr/share", "var"]) fs.rmSync(join(tree, path), { recursive: true });
    await run(["depmod", "--basedir", tree, version]);
    await makeInitrd(tree, join(out, "initrd"));
  };
  return cached(release, architecture, flags, pack);
}

/** Makes an ext4 image of a folder. */
export async function makeDisk(tree: string, disk: string, size: string): Promise<void> {
  await run(["mke2fs", "-q", "-t", "ext4", "-d", tree, disk, size], BUILD);
}

/** Adds a folder to an initrd. The kernel unpacks each archive in it over the ones before. */
export async function makeInitrd(tree: string, initrd: string): Promise<void> {
  await run(["sh", "-c", 'find . | cpio --quiet --create --format=newc >>"$0"', initrd], { cwd: tree, ...BUILD });
}

function bootFile(tree: string, prefix: string): string {
  const name = fs.readdirSync(join(tree, "boot")).find((file) => file.startsWith(`${prefix}-`));
  if (!name) throw new Error(`the kernel's package left no ${prefix} in /boot`);
  return join(tree, "boot", name);
}

async function cached(
  release: Release,
  architecture: Architecture,
  flags: string[],
  pack: (tree: string, out: string) => Promise<void>,
): Promise<Root> {
  const recipe = createHash("sha256")
    .update(flags.join(" "))
    .update(fs.readFileSync(import.meta.filename));
  const name = `debian-${release}-${architecture}-${recipe.digest("hex").slice(0, 12)}`;
  const out = await cachedFolder(name, async (folder, scratch) => {
    console.error(`Building ${name}. This happens once, and can take minutes.`);
    const tree = join(scratch, "tree");
    const common = [`--architectures=${architecture}`, "--dpkgopt=force-unsafe-io"];
    // In a mount namespace of its own, so that a build that is killed leaves no mount of /dev to be deleted.
    await run(
      ["unshare", "--mount", "mmdebstrap", ...common, ...flags, release, tree, await aptSource(release)],
      BUILD,
    );
    fs.copyFileSync(bootFile(tree, "vmlinuz"), join(folder, "kernel"));
    await pack(tree, folder);
  });
  const [kernel, initrd, disk] = ["kernel", "initrd", "disk"].map((file) => join(out, file));
  return { architecture, kernel, initrd, disk: fs.existsSync(disk) ? disk : undefined };
}
