// A WireGuard link's key, port, peers and allowed IPs. Each changes by itself, so that the others keep their sessions.

import { WIREGUARD_LINK } from "@podwire/shared/contracts/marks";
import type { Prefix } from "@podwire/shared/ip";
import {
  addAllowedIp,
  type Command,
  type ListedPeer,
  readDevice,
  removeAllowedIp,
  removePeer,
  SESSION_MS,
  sendCommands,
  setListenPort,
  setPeer,
  setPrivateKey,
  type WireguardDevice,
  type WireguardPeer,
} from "@podwire/shared/netlink/wireguard";
import { isSame } from "../../api/parse.ts";
import type { DesiredState, WireguardLink } from "./desired-state.ts";
import type { Change, Kind } from "./kind.ts";

type Known = WireguardPeer & Partial<ListedPeer>;

export const wireguard: Kind = ({ links, scope }, desired, assumed) => {
  if (links.get(WIREGUARD_LINK)?.kind !== "wireguard" || !scope.ownsDevice(WIREGUARD_LINK)) return [];
  if (assumed) return comparePeers(peersIn(assumed), peersIn(desired));
  const link = desired.find((state) => state.wireguard)?.wireguard;
  if (!link) return [];
  const device = readDevice(link.name);
  // A new key ends every session, and a peer that has just tried the new one in vain would wait 5 s to try again.
  return [
    ...compareDevice(device, link),
    ...comparePeers(device.peers, peersIn(desired), device.key !== link.key.publicKey),
  ];
};

const peersIn = (states: DesiredState[]): WireguardPeer[] => states.flatMap((state) => state.wireguardPeers ?? []);

function change(state: Change["state"], object: string, command: () => Command): Change {
  return { kind: "wireguard", state, object, owner: WIREGUARD_LINK, remedy: () => sendCommands([command()]) };
}

function compareDevice(actual: WireguardDevice, { name, port, key }: WireguardLink): Change[] {
  const ofPort = change("different", `port of ${name}`, () => setListenPort(name, port));
  const ofKey = change("different", `key of ${name}`, () => setPrivateKey(name, key.privateKey()));
  return [
    ...(actual.port === port ? [] : [{ ...ofPort, advice: "wireguardPort must be free" }]),
    ...(actual.key === key.publicKey ? [] : [ofKey]),
  ];
}

/** Peers come first and go last, so that a range that moves always has one. `greetsAll` sets even those that are right. */
function comparePeers(actual: Known[], wanted: WireguardPeer[], greetsAll = false): Change[] {
  const [had, has] = [byKey(actual), byKey(wanted)];
  const [were, are] = [ownersOf(actual), ownersOf(wanted)];
  const changes: Change[] = [];
  for (const [key, peer] of has) {
    const known = had.get(key);
    if (known && !greetsAll && matches(known, peer)) continue;
    changes.push(change(known ? "different" : "missing", `WireGuard peer ${key}`, () => setPeer(WIREGUARD_LINK, peer)));
  }
  for (const [text, { key, range }] of are) {
    if (were.get(text)?.key === key) continue;
    const state = were.has(text) ? "different" : "missing";
    changes.push(change(state, `allowed IP ${text}`, () => addAllowedIp(WIREGUARD_LINK, key, range)));
  }
  for (const [text, { key, range }] of were) {
    if (are.has(text) || !has.has(key)) continue;
    changes.push(change("stale", `allowed IP ${text}`, () => removeAllowedIp(WIREGUARD_LINK, range)));
  }
  for (const key of had.keys()) {
    if (!has.has(key)) changes.push(change("stale", `WireGuard peer ${key}`, () => removePeer(WIREGUARD_LINK, key)));
  }
  return changes;
}

/** The kernel follows a peer to wherever its packets come from. Such an endpoint is left alone while it works. */
function matches({ endpoint, keepalive, handshakeAt = 0, hasPresharedKey }: Known, wanted: WireguardPeer): boolean {
  if (hasPresharedKey) return false;
  return keepalive === wanted.keepalive && (Date.now() - handshakeAt < SESSION_MS || isSame(endpoint, wanted.endpoint));
}

const byKey = <T extends WireguardPeer>(peers: T[]): Map<string, T> => new Map(peers.map((peer) => [peer.key, peer]));

/** A range belongs to one peer. Of two that have it, the later counts. */
function ownersOf(peers: WireguardPeer[]): Map<string, { key: string; range: Prefix }> {
  return new Map(peers.flatMap(({ key, allowedIps }) => allowedIps.map((range) => [String(range), { key, range }])));
}
