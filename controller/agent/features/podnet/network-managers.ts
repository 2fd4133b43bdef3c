// The host's network managers, which by default remove what they did not make. Their files are the host's.
import { readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { LINK_PREFIX } from "@podwire/shared/contracts/marks";
import { type Link, listLinks } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { readIfPresent } from "@podwire/shared/system/atomic-file";
import { unless } from "@podwire/shared/system/libc";
import type { Fault } from "../../../api/warning.ts";
import type { Check } from "../check.ts";

/** The config search path. A file in an earlier directory overrides one of the same name in a later one. */
const ROOTS = ["/etc", "/run", "/usr/local/lib", "/usr/lib"];
const NETWORKD_KEYS = ["ManageForeignRoutes", "ManageForeignRoutingPolicyRules"];
const OFF = /^(0|no?|f|false|off)$/i;
const OWN_LINKS = `interface-name:${LINK_PREFIX}*`;

const NETWORKD_REMEDY = `put ${NETWORKD_KEYS.map((key) => `${key}=no`).join(" and ")} under [Network] in /etc/systemd/networkd.conf.d/podwire.conf, and restart systemd-networkd`;

export const checkNetworkManagers: Check = async ({ settings, state, skip }) => {
  if (process.env.KUBERNETES_SERVICE_HOST) {
    return skip(`a container cannot see the host's files; run ${settings.cniBinDir}/podwire doctor on the host`);
  }
  const links = withNetlink(listLinks);
  const indexes = links.flatMap(({ name, index }) => (name === "lo" ? [] : index));
  const manages = (directory: string, sign: RegExp): boolean =>
    indexes.some((index) => sign.test(read(`${directory}/${index}`)));
  const faults: Fault[] = [];

  if (manages("/run/systemd/netif/links", /^ADMIN_STATE=configur/m)) {
    const main = ROOTS.map((root) => read(`${root}/systemd/networkd.conf`)).find(Boolean) ?? "";
    const settings = settingsIn([main, ...dropIns("systemd/networkd.conf.d")]);
    const isOff = (key: string): boolean => OFF.test(lastValue(settings, `Network.${key}`) ?? "");
    if (!NETWORKD_KEYS.every(isOff)) {
      const problem =
        "systemd-networkd deletes podwire's routes and rules when it restarts, until the agent puts them back";
      faults.push({ problem, remedy: NETWORKD_REMEDY });
    }
    // The settings above are worth naming even where the cluster cannot be read.
    const uplinks = (await state().catch(() => undefined))?.datapath.localNode.uplinks ?? [];
    const uplink = uplinks.find(({ address }) => address.family === 4)?.link;
    faults.push(...links.filter(({ name }) => name === uplink).flatMap(unlessAddressIsKept));
  }
  if (manages("/run/NetworkManager/devices", /^(managed=true|connection-uuid=)/m)) {
    const settings = settingsIn([read("/etc/NetworkManager/NetworkManager.conf"), ...dropIns("NetworkManager/conf.d")]);
    const lists = settings.filter(([name]) => /^keyfile\.unmanaged-devices\+?$/.test(name));
    // A plain assignment replaces all before it.
    const inForce = lists.slice(
      Math.max(
        0,
        lists.findLastIndex(([name]) => !name.endsWith("+")),
      ),
    );
    const specs = inForce.flatMap(([, value]) => value.split(/\s*[,;]\s*/));
    if (!specs.some((spec) => ["*", OWN_LINKS, `interface-name:~${LINK_PREFIX}*`].includes(spec))) {
      faults.push({
        problem: "NetworkManager may take over podwire's links, and remove their addresses and routes",
        remedy: `put unmanaged-devices+=${OWN_LINKS} under [keyfile] in /etc/NetworkManager/conf.d/podwire.conf, and run nmcli general reload`,
      });
    }
  }
  return faults;
};

/** As it restarts, systemd-networkd 252 takes a static IPv4 address off its link, and the routes from it go too. */
function unlessAddressIsKept({ name, index }: Link): Fault[] {
  const status = read(`/run/systemd/netif/links/${index}`);
  const [, path] = /^NETWORK_FILE=(.+)$/m.exec(status) ?? [];
  if (!path || /^DHCP_LEASE=/m.test(status)) return [];
  const folder = `systemd/network/${basename(path)}.d`;
  if (!OFF.test(lastValue(settingsIn([read(path), ...dropIns(folder)]), "Network.KeepConfiguration") ?? "no"))
    return [];
  return [
    {
      problem: `systemd-networkd may remove the address of ${name} for a moment when it restarts, and with it podwire's routes`,
      remedy: `put KeepConfiguration=static under [Network] in /etc/${folder}/podwire.conf, and restart systemd-networkd`,
    },
  ];
}

const lastValue = (settings: [string, string][], key: string): string | undefined =>
  settings.findLast(([name]) => name === key)?.[1];

const read = (path: string): string => unless(["EISDIR", "ENOTDIR"], () => readIfPresent(path)) ?? "";

/** The contents of a folder's drop-in files, in the order that they take effect. */
function dropIns(folder: string): string[] {
  const paths = new Map<string, string>();
  for (const directory of ROOTS.map((root) => join(root, folder))) {
    const names = unless(["ENOENT", "ENOTDIR"], () => readdirSync(directory)) ?? [];
    for (const name of names) if (name.endsWith(".conf")) paths.getOrInsert(name, join(directory, name));
  }
  return [...paths].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, path]) => read(path));
}

/** Each assignment of some INI files, as "Section.Key" and its value. */
function settingsIn(files: string[]): [string, string][] {
  return files.flatMap((text) => {
    let section = "";
    return text.split("\n").flatMap((raw): [string, string][] => {
      const line = raw.trim();
      section = /^\[(.*)\]$/.exec(line)?.[1] ?? section;
      const [, key, value = ""] = /^([\w+-]+)\s*=\s*(.*)$/.exec(line) ?? [];
      return key ? [[`${section}.${key}`, value]] : [];
    });
  });
}
