// Runs namespace tests on a stock kernel: the guest mounts this checkout, and runs vitest on the built executable.
import * as fs from "node:fs";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { eventually } from "../../support/eventually.ts";
import { run, start } from "../../support/process.ts";
import type { Scope } from "../../support/scope.ts";
import { WASM_FLAGS } from "../nested/vitest.config.ts";
import { guestAt } from "./guest.ts";
import { patiently } from "./patience.ts";
import { agentPort, qemuCommand, sharedFolder } from "./qemu.ts";
import type { Root } from "./roots.ts";

const CHECKOUT = fileURLToPath(new URL("../../..", import.meta.url));
const MOUNT = "mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000";
export const NESTED_MS = 30 * 60_000;

/** Boots a guest with no network. It gives a function that runs one file of test/vm/nested there. */
export async function startNested(scope: Scope, root: Root) {
  const dir = scope.tempDir();
  const [socket, exchange] = [join(dir, "agent"), join(dir, "exchange")];
  // Node needs this library, which a stock server lacks.
  const [, atomic] = /=> (\S*libatomic\S*)/.exec(await run(["ldd", process.execPath]));
  fs.cpSync(atomic, join(exchange, "libatomic.so.1"), { dereference: true });
  const folders = [...sharedFolder("checkout", CHECKOUT, "ro"), ...sharedFolder("exchange", exchange, "rw")];
  start(scope, qemuCommand(root, [...folders, ...agentPort(socket)]));
  await eventually(() => fs.existsSync(socket));
  const guest = guestAt(scope, socket);
  await guest.booted();
  await guest.run(`
    mkdir /checkout /exchange
    ${MOUNT},ro,cache=loose checkout /checkout
    ${MOUNT} exchange /exchange
    mount -t tmpfs -o size=3G tmpfs /tmp
    cp /exchange/libatomic.so.1 /usr/lib/`);

  return async (file: string): Promise<{ exitCode: number; output: string }> => {
    const node = relative(CHECKOUT, process.execPath);
    const vitest = `${node} ${WASM_FLAGS.join(" ")} node_modules/vitest/vitest.mjs run --config test/vm/nested/vitest.config.ts --configLoader native`;
    const script = `NO_COLOR=1 ${vitest} ${file} >/exchange/output 2>&1; echo $? >/exchange/code`;
    await guest.run(`cd /checkout; rm -f /exchange/code; setsid --fork sh -c '${script}' >/dev/null 2>&1`);
    const read = (name: string) => fs.readFileSync(join(exchange, name), "utf8");
    await patiently(() => read("code") !== "", NESTED_MS).catch((cause) => {
      throw new Error(`${file} did not end:\n${read("output")}`, { cause });
    });
    return { exitCode: Number(read("code")), output: read("output") };
  };
}
