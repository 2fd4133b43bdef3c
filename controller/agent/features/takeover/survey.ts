// What flannel has on this host. It changes nothing.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { Address, type Prefix } from "@podwire/shared/ip";
import { getFarEnd, type Link, listLinks } from "@podwire/shared/netlink/link";
import { addressesOfNamespace } from "@podwire/shared/netlink/lookup";
import { listRoutes, MAIN_TABLE, type Route } from "@podwire/shared/netlink/route";
import type { Netlink } from "@podwire/shared/netlink/socket";
import { unless } from "@podwire/shared/system/libc";
import { decodeText } from "@podwire/shared/system/text";
import type { BlockIndex } from "../../../api/block-index.ts";
import type { Flannel } from "../../../api/flannel.ts";
import { configNames, readConfigFile } from "../../install/config-files.ts";
import { pluginsOf } from "../../install/config-problems.ts";
import { CONFLIST, typeOf } from "../../install/conflist.ts";
import { FLANNEL_PORT, flannelDevice } from "../../transport/flannel.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import { uplinkFor } from "../../transport/position.ts";
import { vxlan } from "../../transport/vxlan.ts";
import { DEFAULT_NETWORK, FILE_NAME } from "./record.ts";

export const BRIDGE = "cni0";
/** RTPROT_BOOT, which a route has if its maker names no protocol. */
export const FLANNEL_PROTOCOL = 3;

export interface FlannelConfig {
  name: string;
  text: string;
  network: string;
  plugins: string[];
}

/** flannel's CNI config, wherever it sorts. */
export function findConfig(confDir: string): FlannelConfig | undefined {
  for (const name of configNames(confDir).filter((each) => FILE_NAME.test(each))) {
    const { json, bytes } = unless(["EACCES"], () => readConfigFile(join(confDir, name))) ?? {};
    const plugins = pluginsOf(json).flatMap((plugin) => typeOf(plugin) ?? []);
    const network = String(json?.name);
    const isFlannel = plugins[0] === "flannel" || (plugins[0] === "bridge" && network === DEFAULT_NETWORK);
    if (bytes && isFlannel && FILE_NAME.test(network)) return { name, text: decodeText(bytes), network, plugins };
  }
  return undefined;
}

/** Whether flannel serves this host, whose Node has its annotations. Those alone outlast it. */
export function isFlannelHere(netlink: Netlink, confDir: string): boolean {
  const config = findConfig(confDir);
  if (existsSync(join(confDir, CONFLIST))) return config !== undefined && config.name < CONFLIST;
  return config !== undefined || listLinks(netlink).some(({ name }) => name === BRIDGE || /^flannel[.-]/.test(name));
}

/** What flannel has published, with what only its devices and routes say. A node that lacks them goes by its peers. */
export function readLayout(
  netlink: Netlink,
  published: Flannel,
  localNode: LocalNode,
  blockIndex: BlockIndex,
): Flannel {
  if (published.backend !== "vxlan") return published;
  const links = listLinks(netlink);
  const deviceOf = ({ family }: Address): Link | undefined =>
    links.find(({ name }) => name === flannelDevice(published, family));
  const devices = published.endpoints.flatMap(({ address }) => deviceOf(address) ?? []);
  const theirs = [...blockIndex.byNode.values()].flatMap(([block]) => block?.peer?.flannel ?? []);
  const isDirect = ({ link, gateway }: Route): boolean =>
    Boolean(gateway) && !devices.some(({ index }) => index === link);
  return {
    ...published,
    port: devices[0]?.vxlan?.port ?? theirs.find(({ port }) => port)?.port ?? FLANNEL_PORT,
    directRouting: flannelRoutes(netlink, localNode.pooled).some(isDirect) || undefined,
    endpoints: published.endpoints.map((end) => {
      const uplinkMtu = uplinkFor(localNode, end.address.family)?.mtu;
      const mtu =
        deviceOf(end.address)?.mtu ?? (uplinkMtu && uplinkMtu - vxlan.overhead({ tunnelSource: end.address }));
      return { ...end, mtu };
    }),
  };
}

/** The routes into the pools that flanneld may have made. */
export function flannelRoutes(netlink: Netlink, pooled: Prefix[]): Route[] {
  return listRoutes(netlink, FLANNEL_PROTOCOL).filter(
    ({ table, destination, gateway, blackhole }) =>
      table === MAIN_TABLE && (gateway || blackhole) && pooled.some((range) => range.contains(destination)),
  );
}

/** A pod on flannel's bridge, as the kernel shows it. */
export interface BridgePort {
  link: Link;
  /** The pod's end. Absent for a port that leads to no other namespace. */
  far?: Link;
  addresses: Address[];
}

export function listPorts(netlink: Netlink, subnets: Prefix[]): BridgePort[] {
  const links = listLinks(netlink);
  const bridge = links.find(({ name }) => name === BRIDGE);
  return links.filter(({ master }) => bridge && master === bridge.index).map((link) => portOf(netlink, link, subnets));
}

export function portOf(netlink: Netlink, link: Link, subnets: Prefix[]): BridgePort {
  const { far: end } = link;
  // The pod may be ending.
  const far = end && unless(["ENODEV", "EINVAL", "EACCES"], () => getFarEnd(netlink, end));
  const addresses = (far ? addressesOfNamespace(end.nsid) : [])
    .filter((each) => each.link === far?.index && subnets.some((subnet) => subnet.contains(each.address)))
    .map(({ address }) => address);
  return { link, far, addresses: addresses.sort(Address.compare) };
}
