// What the kernel says of WireGuard on this host.

import { WIREGUARD_LINK } from "@podwire/shared/contracts/marks";
import { findLink } from "@podwire/shared/netlink/link";
import { withNetlink } from "@podwire/shared/netlink/socket";
import { type ListedPeer, readDevice } from "@podwire/shared/netlink/wireguard";
import { unless } from "@podwire/shared/system/libc";
import type { Fault } from "../../../api/warning.ts";
import { missingLinkKinds } from "../../kernel/requirements.ts";
import { isPortTaken } from "../../kernel/udp.ts";

/** What keeps this host from encrypting. `hadPort` spares asking the device for its port, which lists every peer. */
export function whyNoWireguard(port: number, hadPort = false): Fault | undefined {
  const link = withNetlink((netlink) => findLink(netlink, WIREGUARD_LINK));
  if (link?.kind === "wireguard" && link.up && (hadPort || readDevice(WIREGUARD_LINK).port === port)) return undefined;
  const [missing] = missingLinkKinds(["wireguard"]);
  if (missing || !isPortTaken(port)) return missing;
  return {
    problem: `another program has UDP port ${port}`,
    remedy: "stop it (ss -ulpn names it), or set wireguardPort",
  };
}

/** The device's peers. It has none while it is missing. */
export const listPeers = (): ListedPeer[] =>
  unless(["ENOENT", "ENODEV", "EOPNOTSUPP", "ENOTSUP"], () => readDevice(WIREGUARD_LINK).peers) ?? [];

/** The keys of the peers that have ever answered a handshake. */
export const provenKeys = (): Record<string, true> =>
  Object.fromEntries(listPeers().flatMap(({ key, handshakeAt }) => (handshakeAt > 0 ? [[key, true]] : [])));
