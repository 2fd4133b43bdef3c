// Links: tunnels, bridges and their ports, and the settings of each.

import { hostEndSysctls } from "@podwire/cni";
import { isPodLink } from "@podwire/shared/contracts/marks";
import { addBridge, joinBridge } from "@podwire/shared/netlink/bridge";
import { addLink, addVxlan, deleteLink, type Link, setLink } from "@podwire/shared/netlink/link";
import { checksumOffload, setChecksumOffload } from "@podwire/shared/system/offload";
import { applySysctls, readSysctl, type Sysctls } from "@podwire/shared/system/sysctl";
import type { DesiredState, Port, Tunnel, WireguardLink } from "./desired-state.ts";
import { type Change, type Host, type Kind, sameValue } from "./kind.ts";

function change(state: Change["state"], link: string, remedy: Change["remedy"], object = `link ${link}`): Change {
  return { kind: "link", state, object, owner: link, remedy };
}

/** Makes and removes devices, and parks or raises the links that the plugin made. */
export const links: Kind = (host, desired) => {
  const tunnels = desired.flatMap((state) => state.tunnels ?? []);
  const bridges = desired.flatMap((state) => state.bridges ?? []);
  const wireguards = desired.flatMap((state) => state.wireguard ?? []);
  const wanted = new Set([...tunnels, ...wireguards, ...bridges].map(({ name }) => name));
  const stale = [...host.links.keys()].filter((name) => host.scope.ownsDevice(name) && !wanted.has(name));
  const unparked = desired
    .flatMap(({ parked = [] }) => parked)
    .filter(({ name, group }) => {
      const link = host.links.get(name);
      return link && (link.up || link.group !== group);
    });
  const down = desired
    .flatMap(({ podLinks = [] }) => podLinks)
    .filter(({ name }) => host.links.get(name)?.up === false);
  return [
    ...unparked.map(({ name, group }) => change("stale", name, [setLink(name, { up: false, group, master: 0 })])),
    ...stale.map((name) => change("stale", name, [deleteLink(name)])),
    ...tunnels.flatMap((tunnel) => compareTunnel(tunnel, host.links.get(tunnel.name))),
    ...wireguards.flatMap((link) => compareWireguard(link, host.links.get(link.name))),
    // A bridge stays down until its sysctls are set, so that the host never answers on it.
    ...bridges.flatMap(({ name, mac }) =>
      host.links.has(name) ? [] : change("missing", name, [addBridge(name, { mac })]),
    ),
    ...down.map(({ name }) => change("different", name, [setLink(name, { up: true })])),
  ];
};

function compareTunnel({ name, mtu, mac, group, vxlan }: Tunnel, actual: Link | undefined): Change[] {
  const settings = { mtu, mac, group, up: true };
  const create = addVxlan(name, settings, vxlan);
  const advice = "the kernel needs VXLAN, and vxlanPort must be free";
  if (!actual) return [{ ...change("missing", name, [create]), advice }];
  const { vni, port, local } = actual.vxlan ?? {};
  if (vni !== vxlan.vni || port !== vxlan.port || !sameValue(local, vxlan.local)) {
    return [change("different", name, [deleteLink(name), create])];
  }
  const sameMac = sameValue(actual.mac, mac);
  if (actual.up && actual.mtu === mtu && sameMac) return [];
  // Setting a MAC, even the same one, empties the link's neighbour table.
  return [change("different", name, [setLink(name, { ...settings, mac: sameMac ? undefined : mac })])];
}

function compareWireguard({ name, mtu }: WireguardLink, actual: Link | undefined): Change[] {
  const settings = { mtu, up: true };
  const create = addLink(name, "wireguard", settings);
  if (!actual) return [change("missing", name, [create])];
  if (actual.kind !== "wireguard") return [change("different", name, [deleteLink(name), create])];
  return actual.up && actual.mtu === mtu ? [] : [change("different", name, [setLink(name, settings)])];
}

/** What can be set only once a link exists, and not over netlink. */
export const linkSettings: Kind = ({ links, sysctlDir }, desired) => {
  const existing = <T extends { name: string }>(of: (state: DesiredState) => T[] | undefined): T[] =>
    desired.flatMap((state) => of(state) ?? []).filter(({ name }) => links.has(name));
  const tunnels = existing((state) => state.tunnels);
  const devices = [
    ...tunnels,
    ...existing(({ wireguard }) => wireguard && [wireguard]),
    ...existing((state) => state.bridges),
    ...existing((state) => state.proxies),
  ];
  return [
    ...devices.flatMap(({ name, sysctls }) => compareSysctls(sysctlDir, name, sysctls)),
    ...existing((state) => state.podLinks).flatMap((end) =>
      compareSysctls(sysctlDir, end.name, hostEndSysctls(sysctlDir, end)),
    ),
    ...tunnels
      .filter(({ name, checksumOffload: wanted }) => wanted !== undefined && checksumOffload(name) !== wanted)
      .map(({ name, checksumOffload: wanted = false }) =>
        change("different", name, () => setChecksumOffload(name, wanted), `checksum offload of ${name}`),
      ),
  ];
};

function compareSysctls(sysctlDir: string, link: string, sysctls: Sysctls): Change[] {
  // Turning on ip_forward turns on every link's forwarding.
  const followsHost = (path: string): boolean =>
    path.endsWith("/forwarding") && readSysctl(sysctlDir, "ipv4/ip_forward") === "0";
  return Object.entries(sysctls)
    .filter(([path, value]) => (readSysctl(sysctlDir, path) ?? value) !== value && !followsHost(path))
    .map(([path, value]) =>
      change("different", link, () => applySysctls(sysctlDir, { [path]: value }), `sysctl ${path}`),
    );
}

/** Puts links in their groups and bridges, and takes other programs' links out of those bridges. */
export const ports: Kind = ({ links }, desired) => {
  const wanted = desired.flatMap((state) => state.ports ?? []);
  const names = new Set(wanted.map(({ name }) => name));
  const bridges = new Set(
    desired.flatMap((state) => state.bridges ?? []).flatMap(({ name }) => links.get(name)?.index ?? []),
  );
  // The plugin adds its own ports, and may have just done so.
  const foreign = [...links.values()].filter(
    ({ name, master = 0 }) => bridges.has(master) && !names.has(name) && !isPodLink(name),
  );
  return [
    ...foreign.map(({ name }) => change("stale", name, [setLink(name, { master: 0 })])),
    ...wanted.flatMap((port) => comparePort(port, links)),
  ];
};

function comparePort(port: Port, links: Host["links"]): Change[] {
  const { name, group } = port;
  const [link, master] = [links.get(name), links.get(port.bridge ?? "")?.index];
  if (!link || (port.bridge && !master)) return [];
  const joining = master && link.master !== master ? joinBridge(name, master, port) : [];
  if (link.up && link.group === (group ?? link.group) && joining.length === 0) return [];
  return [change("different", name, [setLink(name, { group }), ...joining, setLink(name, { up: true })])];
}
