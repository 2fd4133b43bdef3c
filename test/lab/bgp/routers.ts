// Debian's BGP daemons, each run in a namespace whose kernel gets the routes that it accepts.
import { existsSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";
import { commandOf } from "../../../scripts/setup/debian-programs.ts";
import { ROUTERS } from "../../../scripts/setup/tools.ts";
import { type Daemon, eventually, type Namespace } from "../../support/index.ts";

export interface Router {
  /** Runs a command, as the router's own client takes it. */
  ask(command: string): Promise<string>;
  stop(): Promise<void>;
}

const program = (path: string, ...args: string[]) => [...commandOf(ROUTERS, path), ...args];

function folderWith(namespace: Namespace, files: Record<string, string>): string {
  const folder = namespace.scope.tempDir();
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  return folder;
}

async function listening(namespace: Namespace, daemons: Daemon[], ask: Router["ask"]): Promise<Router> {
  await eventually(async () => (await namespace.run(["ss", "-Hltn", "sport = 179"])) !== "", 30_000).catch(() => {
    throw new Error(`the router did not start:\n${daemons.map((daemon) => daemon.log()).join("")}`);
  });
  return {
    ask,
    async stop() {
      for (const daemon of daemons.toReversed()) await daemon.stop();
    },
  };
}

export function startBird(namespace: Namespace, config: string): Promise<Router> {
  const folder = folderWith(namespace, { "bird.conf": `log stderr all;\n${config}` });
  const socket = ["-s", join(folder, "bird.ctl")];
  const daemon = namespace.start(program("usr/sbin/bird", "-f", "-c", join(folder, "bird.conf"), ...socket));
  return listening(namespace, [daemon], (command) => namespace.run(program("usr/sbin/birdc", ...socket, command)));
}

/** FRR wants groups and folders that only its package makes, so its programs see a few of their own. */
function amongFrrFiles(folder: string, command: string[]): string[] {
  const script = `cd "$0" && mount --bind group /etc/group && mount -t tmpfs none /var/tmp && mount -t tmpfs none /run &&
    mkdir /run/frr && mount --bind . /run/frr && exec "$@"`;
  return ["unshare", "--mount", "sh", "-c", script, folder, ...command];
}

/** As vtysh does, which itself wants a login by PAM. An answer ends with three zero bytes and a status. */
async function askVty(path: string, command: string): Promise<string> {
  const socket = connect(path);
  socket.write(`${command}\0`);
  let answer = "";
  for await (const chunk of socket) {
    answer += chunk;
    if (answer.includes("\0\0\0")) break;
  }
  return answer;
}

export async function startFrr(namespace: Namespace, config: string): Promise<Router> {
  const folder = folderWith(namespace, { "frr.conf": config, group: "root:x:0:\nfrrvty:x:0:root\n" });
  const flags = ["-u", "root", "-g", "root", "-P", "0", "--log", "stdout"];
  const start = (name: string, file: string) =>
    namespace.start(amongFrrFiles(folder, program(`usr/lib/frr/${name}`, ...flags, "-f", file)));
  const zebra = start("zebra", "/dev/null");
  await eventually(() => existsSync(join(folder, "zserv.api"))).catch(() => Promise.reject(new Error(zebra.log())));
  const bgpd = start("bgpd", "/run/frr/frr.conf");
  return listening(namespace, [zebra, bgpd], (command) => askVty(join(folder, "bgpd.vty"), command));
}

/** GoBGP forwards nothing, and Debian's cannot talk to Debian's zebra. So its table is copied to the kernel here. */
export async function startGobgp(namespace: Namespace, config: string): Promise<Router> {
  const file = join(folderWith(namespace, { "gobgpd.toml": config }), "gobgpd.toml");
  const daemon = namespace.start(
    program("usr/bin/gobgpd", "--pprof-disable", "--api-hosts=127.0.0.1:50051", "-f", file),
  );
  const ask = (command: string) => namespace.run(program("usr/bin/gobgp", ...command.split(" ")));
  const router = await listening(namespace, [daemon], ask);
  let [installed, isRunning] = [new Set<string>(), true];
  async function copyTable(): Promise<void> {
    while (isRunning) {
      const table = (await ask("global rib -a ipv4")) + (await ask("global rib -a ipv6"));
      const routes = new Set(
        Array.from(table.matchAll(/\*> *(\S+) +(\S+)/g), ([, to, via]) => `${to} via ${via} proto bgp`),
      );
      const gone = Array.from(installed.difference(routes), (route) => `route del ${route}`);
      await namespace.ip(...gone, ...Array.from(routes.difference(installed), (route) => `route add ${route}`));
      installed = routes;
      await pause(100);
    }
  }
  const copying = copyTable();
  namespace.scope.defer(() => {
    isRunning = false;
    return copying;
  });
  return router;
}
