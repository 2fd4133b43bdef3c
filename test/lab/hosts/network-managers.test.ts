// doctor reads the managers' files. Here they are a test's, in a mount namespace of its own.
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import type { AgentHost } from "../../support/agent.ts";
import { PODWIRE, suiteScope, testScope } from "../../support/index.ts";
import { startLab } from "../cluster/lab.ts";

const scope = suiteScope();
let node: AgentHost;
let uplink: number;

beforeAll(async () => {
  node = await (await startLab(scope)).startNode("a");
  [{ ifindex: uplink }] = await node.namespace.ipJson("link show eth0");
});

/** The remedies, on a host whose /etc and /run hold only these files. */
async function remediesWith(files: Record<string, string>): Promise<string[]> {
  const root = testScope().tempDir();
  for (const [path, text] of Object.entries({ "/etc/empty": "", ...files })) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  const script = 'mount -n --bind "$0/etc" /etc && mount -n --bind "$0/run" /run && exec "$@"';
  const doctor = [PODWIRE, "doctor", `--state-dir=${node.stateDir}`, "-o", "json"];
  const { stdout } = await node.namespace.attempt(["unshare", "--mount", "sh", "-c", script, root, ...doctor]);
  return JSON.parse(stdout).findings.flatMap(({ check, remedy }) => (check === "network-managers" ? remedy : []));
}

/** The file that a remedy asks for, as saved on Windows. */
function follow(remedy: string) {
  const [, settings, section, path] = /^put (.*) under (\[\w+\]) in (\S+),/.exec(remedy);
  return { [path]: `\uFEFF${[section, ...settings.split(" and "), ""].join("\r\n")}` };
}

test("systemd-networkd is named until the remedy is followed, and again if a later file undoes it", async () => {
  const running = { [`/run/systemd/netif/links/${uplink}`]: "ADMIN_STATE=configured\nOPER_STATE=routable\n" };
  const [remedy] = await remediesWith(running);
  expect(remedy).toContain("ManageForeignRoutes=no");
  expect(await remediesWith({ ...running, ...follow(remedy) })).toEqual([]);
  const later = { "/run/systemd/networkd.conf.d/z.conf": "[Network]\nManageForeignRoutes = yes\n" };
  expect(await remediesWith({ ...running, ...follow(remedy), ...later })).toEqual([remedy]);
  expect(await remediesWith({ [`/run/systemd/netif/links/${uplink}`]: "ADMIN_STATE=unmanaged\n" })).toEqual([]);
});

test("a static address that systemd-networkd would not keep is named until the remedy is followed", async () => {
  const file = "/run/systemd/network/10-netplan-eth0.network";
  const running = {
    [`/run/systemd/netif/links/${uplink}`]: `ADMIN_STATE=configured\nNETWORK_FILE=${file}\n`,
    [file]: "[Match]\nName=eth0\n",
  };
  const remedies = await remediesWith(running);
  expect(remedies[1]).toContain("/etc/systemd/network/10-netplan-eth0.network.d/podwire.conf");
  expect(await remediesWith(Object.assign(running, ...remedies.map(follow)))).toEqual([]);
});

test("NetworkManager is named until the remedy is followed", async () => {
  const running = {
    [`/run/NetworkManager/devices/${uplink}`]: "[device]\nmanaged=true\n",
    "/etc/NetworkManager/NetworkManager.conf": "[keyfile]\nunmanaged-devices=interface-name:cali*\n",
  };
  const [remedy] = await remediesWith(running);
  expect(remedy).toContain("interface-name:pw*");
  expect(await remediesWith({ ...running, ...follow(remedy) })).toEqual([]);
});
