// The demo, from the release image's own executable and libraries, on a system that has neither.
import * as fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { release, unpackImage } from "../kube/harness/release.ts";
import { run, testScope } from "../support/index.ts";
import { qemuCommand } from "./harness/qemu.ts";
import { makeInitrd, shellRoot } from "./harness/roots.ts";

const INIT = `#!/bin/dash
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
ln -sf /bin/dash /bin/sh
mkdir -p /proc /sys /dev /run /tmp /var
ln -s /run /var/run
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
echo "system: $(uname -m) $(uname -r)"
podwire demo -o json >/report
code=$?
# The kernel shares the console, and could write into the middle of a line.
echo 1 >/proc/sys/kernel/printk
echo "exit code: $code"
echo "report: $(tr -d ' \\n' </report)"
sleep 1
`;

test.for([
  { name: "Linux 5.10", root: await shellRoot("bullseye", "amd64"), system: /^system: x86_64 5\.10\./m },
  { name: "arm64", root: await shellRoot("bookworm", "arm64"), system: /^system: aarch64 /m },
])("the demo passes on $name", async ({ root, system }) => {
  const dir = testScope().tempDir();
  const [tree, initrd] = [join(dir, "tree"), join(dir, "initrd")];
  await unpackImage((await release()).image, root.architecture, tree);
  fs.writeFileSync(join(tree, "init"), INIT, { mode: 0o755 });
  fs.copyFileSync(root.initrd, initrd);
  await makeInitrd(tree, initrd);

  // Into a file, since QEMU's serial port drops what a slow reader has no room for.
  const log = join(dir, "console");
  await run(["sh", "-c", 'exec "$@" >"$0"', log, ...qemuCommand({ ...root, initrd })], { timeoutMs: 540_000 });
  const output = fs.readFileSync(log, "utf8");

  expect(output).toMatch(system);
  expect(output).toMatch(/^exit code: 0\s*$/m);
  const { reachability } = JSON.parse(/^report: (.*)/m.exec(output)[1]);
  expect(reachability.flatMap(({ probes }) => probes).filter(({ ok }) => ok)).toHaveLength(48);
  expect(new Set(reachability.map(({ path }) => path))).toEqual(new Set(["local", "direct", "vxlan"]));
});
