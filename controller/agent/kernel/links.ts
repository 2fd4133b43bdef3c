import { hostEndSysctls } from "@podwire/cni";
import { TUNNEL_LINK } from "@podwire/shared/contracts/marks";
import { addVxlan, deleteLink, type Link, setLink } from "@podwire/shared/netlink/link";
import { checksumOffload, setChecksumOffload } from "@podwire/shared/system/offload";
import { applySysctls, readSysctl, type Sysctls } from "@podwire/shared/system/sysctl";
import type { Tunnel } from "./desired-state.ts";
import { type Change, type Kind, sameValue } from "./kind.ts";

const change = (state: Change["state"], object: string, remedy: Change["remedy"]): Change => {
  return { kind: "link", state, object, remedy };
};

export const links: Kind = (host, desired) => {
  const tunnels = desired.flatMap(({ tunnels = [] }) => tunnels);
  const stale = host.links.has(TUNNEL_LINK) && !tunnels.some(({ name }) => name === TUNNEL_LINK);
  const down = desired
    .flatMap(({ podLinks = [] }) => podLinks)
    .filter(({ name }) => host.links.get(name)?.up === false);
  return [
    ...(stale ? [change("stale", `link ${TUNNEL_LINK}`, [deleteLink(TUNNEL_LINK)])] : []),
    ...tunnels.flatMap((tunnel) => compareTunnel(tunnel, host.links.get(tunnel.name))),
    ...down.map(({ name }) => change("different", `link ${name}`, [setLink(name, { up: true })])),
  ];
};

/** What can be set only once a link exists, and not over netlink. */
export const linkSettings: Kind = ({ links, sysctlDir }, desired) =>
  desired
    .flatMap(({ tunnels = [] }) => tunnels)
    .filter(({ name }) => links.has(name))
    .flatMap(({ name, sysctls, checksumOffload: offload }) => [
      ...compareSysctls(sysctlDir, sysctls),
      ...(checksumOffload(name) === offload
        ? []
        : [change("different", `checksum offload of ${name}`, () => setChecksumOffload(name, offload))]),
    ]);

export const podSysctls: Kind = ({ links, sysctlDir }, desired) =>
  desired
    .flatMap(({ podLinks = [] }) => podLinks)
    .filter(({ name }) => links.has(name))
    .flatMap((end) => compareSysctls(sysctlDir, hostEndSysctls(sysctlDir, end)));

export function compareSysctls(sysctlDir: string, sysctls: Sysctls): Change[] {
  // Turning on ip_forward turns on every link's forwarding.
  const followsHost = (path: string): boolean =>
    path.endsWith("/forwarding") && readSysctl(sysctlDir, "ipv4/ip_forward") === "0";
  return Object.entries(sysctls)
    .filter(([path, value]) => (readSysctl(sysctlDir, path) ?? value) !== value && !followsHost(path))
    .map(([path, value]) => change("different", `sysctl ${path}`, () => applySysctls(sysctlDir, { [path]: value })));
}

export function compareTunnel({ name, mtu, mac, group, vxlan }: Tunnel, actual: Link | undefined): Change[] {
  const settings = { mtu, mac, group, up: true };
  const [object, create] = [`link ${name}`, addVxlan(name, settings, vxlan)];
  if (!actual) return [change("missing", object, [create])];
  const { vni, port, local } = actual.vxlan ?? {};
  if (vni !== vxlan.vni || port !== vxlan.port || !sameValue(local, vxlan.local)) {
    return [change("different", object, [deleteLink(name), create])];
  }
  const sameMac = sameValue(actual.mac, mac);
  if (actual.up && actual.mtu === mtu && sameMac) return [];
  // Setting a MAC, even the same one, empties the link's neighbour table.
  return [change("different", object, [setLink(name, { ...settings, mac: sameMac ? undefined : mac })])];
}
