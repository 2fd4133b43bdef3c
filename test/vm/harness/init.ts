// Runs a script as a guest's only program, beside the release image's own executable and libraries.
import * as fs from "node:fs";
import { join } from "node:path";
import { release, unpackImage } from "../../kube/harness/release.ts";
import { run, testScope } from "../../support/index.ts";
import { qemuCommand } from "./qemu.ts";
import { makeInitrd, type Root } from "./roots.ts";

const PREAMBLE = `#!/bin/dash
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
ln -sf /bin/dash /bin/sh
mkdir -p /proc /sys /dev /run /tmp /var
ln -s /run /var/run
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
echo "system: $(uname -m) $(uname -r)"
# The kernel shares the console, and could write into the middle of a line.
quiet() { echo 1 >/proc/sys/kernel/printk; }
`;

/** Gives all that the guest wrote to its console. */
export async function runAsInit(root: Root, script: string): Promise<string> {
  const dir = testScope().tempDir();
  const [tree, initrd] = [join(dir, "tree"), join(dir, "initrd")];
  await unpackImage((await release()).image, root.architecture, tree);
  fs.writeFileSync(join(tree, "init"), `${PREAMBLE}${script}\nsleep 1\n`, { mode: 0o755 });
  fs.copyFileSync(root.initrd, initrd);
  await makeInitrd(tree, initrd);

  // Into a file, since QEMU's serial port drops what a slow reader has no room for.
  const log = join(dir, "console");
  await run(["sh", "-c", 'exec "$@" >"$0"', log, ...qemuCommand({ ...root, initrd })], { timeoutMs: 540_000 });
  return fs.readFileSync(log, "utf8");
}
