// When a node's key is replaced. A new key is reported first, and used once peers have been told of it.

import { KeyPair, type Keys } from "./keys.ts";

/** The share of `keyRotation` by which a key may go early, so that nodes that began together do not rotate together. */
const JITTER = 0.1;

export interface RotationInput {
  node: string;
  now: number;
  /** The value of the annotation that asks for a new key. */
  request: string | undefined;
  /** The setting keyRotation, or 0 while a scheduled rotation must wait. */
  lifetimeMs: number;
  /** The key that peers have been told of. */
  announcedKey: string | undefined;
}

export function nextKeys(
  keys: Keys | undefined,
  { node, now, request, lifetimeMs, announcedKey }: RotationInput,
): Keys {
  if (!keys) return { version: 1, node, current: KeyPair.generate(now), rotation: request };
  const { current, next, rotation } = keys;
  if (next && next.publicKey === announcedKey) return { ...keys, current: next, next: undefined };
  const isAsked = request !== undefined && request !== rotation;
  // A request also replaces a next key, which the controller may have refused.
  if (!isAsked && (next || lifetimeMs === 0 || now < expiryOf(current, lifetimeMs))) return keys;
  return { ...keys, next: KeyPair.generate(now), rotation: request ?? rotation };
}

function expiryOf({ publicKey, created }: KeyPair, lifetimeMs: number): number {
  const [draw = 0] = Buffer.from(publicKey, "base64");
  return created + lifetimeMs * (1 - (JITTER * draw) / 255);
}
