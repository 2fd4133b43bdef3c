// Emulation shows behaviour and never speed: a guest is 25 to 100 times slower than this machine.
import type { Root } from "./roots.ts";

const MACHINES = {
  // Newer processors' vector instructions and five-level paging are slow to emulate.
  amd64: { program: "qemu-system-x86_64", flags: ["-cpu", "Nehalem"], console: "ttyS0" },
  arm64: { program: "qemu-system-aarch64", flags: ["-machine", "virt", "-cpu", "cortex-a72"], console: "ttyAMA0" },
};

/** The command that boots a root, with its console on standard output. Nothing is written back to a disk's file. */
export function qemuCommand({ architecture, kernel, initrd, disk }: Root, devices: string[] = []): string[] {
  const { program, flags, console } = MACHINES[architecture];
  const parameters = [`console=${console}`, "mitigations=off", "init_on_alloc=0", "net.ifnames=0", "panic=-1", "quiet"];
  return [
    ...["setpriv", "--pdeathsig=KILL", program, ...flags, "-accel", "tcg", "-smp", "2", "-m", "4096"],
    // By default a guest would be linked to this machine's own network.
    ...["-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-device", "virtio-rng-pci"],
    ...["-kernel", kernel, "-initrd", initrd],
    ...["-append", [...parameters, ...(disk ? ["root=/dev/vda", "rw"] : [])].join(" ")],
    ...(disk ? drive(disk) : ["-no-reboot"]),
    ...devices,
  ];
}

export const drive = (file: string): string[] => ["-drive", `file=${file},format=raw,if=virtio,snapshot=on`];

/** A network card, whose other end is a TAP link in the namespace that QEMU runs in. */
export const card = (tap: string, mac: string): string[] => [
  ...["-netdev", `tap,id=${tap},ifname=${tap},script=no,downscript=no`],
  ...["-device", `virtio-net-pci,netdev=${tap},mac=${mac},romfile=`],
];

/** The port of QEMU's guest agent, as a Unix socket. */
export const agentPort = (socket: string): string[] => [
  ...["-chardev", `socket,id=agent,path=${socket},server=on,wait=off`],
  ...["-device", "virtio-serial", "-device", "virtserialport,chardev=agent,name=org.qemu.guest_agent.0"],
];

/** A folder of this machine, which the guest can mount over 9P by its tag. */
export const sharedFolder = (tag: string, path: string, access: "ro" | "rw"): string[] => [
  "-virtfs",
  `local,path=${path},mount_tag=${tag},security_model=none,multidevs=remap,readonly=${access === "ro" ? "on" : "off"}`,
];
