// BGP's numbers (RFC 4271, and those named beside them).

import type { Family } from "@podwire/shared/ip";

export const VERSION = 4;
/** What stands for a 4-byte AS number in a 2-byte field (RFC 6793). */
export const AS_TRANS = 23_456;
export const MARKER_BYTES = 16;
export const HEADER_BYTES = 19;
export const MAX_MESSAGE_BYTES = 4096;

export const TYPE = { open: 1, update: 2, notification: 3, keepalive: 4, routeRefresh: 5 } as const;
export const CAPABILITIES_PARAMETER = 2;
/** RFC 4760, 2918, 4724 and 6793. */
export const CAPABILITY = { multiprotocol: 1, routeRefresh: 2, gracefulRestart: 64, fourByteAs: 65 };
export const AFI: Record<Family, number> = { 4: 1, 6: 2 };
export const SAFI_UNICAST = 1;

export const FLAG = { optional: 0x80, transitive: 0x40, extendedLength: 0x10 };
export const ATTRIBUTE = {
  origin: 1,
  asPath: 2,
  nextHop: 3,
  localPref: 5,
  communities: 8,
  mpReach: 14,
  mpUnreach: 15,
  as4Path: 17,
  largeCommunities: 32,
};

/** Notifications' codes and subcodes, under the words that operators are shown. */
export const NOTIFICATIONS = {
  "connection not synchronised": [1, 1],
  "bad message length": [1, 2],
  "bad message type": [1, 3],
  "malformed OPEN": [2, 0],
  "unsupported version": [2, 1],
  "bad peer AS": [2, 2],
  "bad BGP identifier": [2, 3],
  "unsupported optional parameter": [2, 4],
  "unacceptable hold time": [2, 6],
  "unsupported capability": [2, 7],
  "malformed attribute list": [3, 1],
  "invalid next hop": [3, 8],
  "optional attribute error": [3, 9],
  "invalid network field": [3, 10],
  "malformed AS path": [3, 11],
  "hold timer expired": [4, 0],
  "unexpected message in OpenSent": [5, 1],
  "unexpected message in OpenConfirm": [5, 2],
  "unexpected message in Established": [5, 3],
  "too many prefixes": [6, 1],
  "administrative shutdown": [6, 2],
  "peer de-configured": [6, 3],
  "administrative reset": [6, 4],
  "connection rejected": [6, 5],
  "configuration change": [6, 6],
  "connection collision": [6, 7],
  "out of resources": [6, 8],
} as const;

export type Notification = keyof typeof NOTIFICATIONS;

export function notificationOf(code: number, subcode: number): Notification | undefined {
  const names = Object.keys(NOTIFICATIONS) as Notification[];
  return names.find((name) => NOTIFICATIONS[name][0] === code && NOTIFICATIONS[name][1] === subcode);
}

/** A fault of the router's, with the notification that answers it. */
export class ProtocolError extends Error {
  readonly notification: Notification;
  readonly data: Buffer;

  constructor(notification: Notification, data: ArrayLike<number> = []) {
    super(notification);
    this.notification = notification;
    this.data = Buffer.from(Array.from(data));
  }
}
