// The node's WireGuard keys, and the file that keeps them over a reboot.

import { createPrivateKey, createPublicKey, generateKeyPairSync } from "node:crypto";
import { mkdirSync, rmSync } from "node:fs";
import { decodeJson } from "@podwire/cni";
import { prefixText } from "@podwire/shared/contracts/schemas";
import { readIfPresent, writeAtomically } from "@podwire/shared/system/atomic-file";
import * as z from "zod/mini";
import { keyText } from "../../../api/encryption.ts";

export const KEYS_FILE = "wireguard.json";

/** What comes before an X25519 key's 32 bytes in PKCS #8 (RFC 8410). */
const PKCS8_HEADER = Buffer.from("302e020100300506032b656e04220420", "hex");
const KEY_BYTES = 32;

/** The private half is in no field, so no log, comparison or JSON can show it. */
export class KeyPair {
  readonly publicKey: string;
  /** When it was made, in milliseconds. */
  readonly created: number;
  readonly #privateKey: Buffer;

  constructor(privateKey: Buffer, created: number) {
    const key = createPrivateKey({ key: Buffer.concat([PKCS8_HEADER, privateKey]), format: "der", type: "pkcs8" });
    const spki = createPublicKey(key).export({ format: "der", type: "spki" });
    this.publicKey = spki.subarray(-KEY_BYTES).toString("base64");
    this.created = created;
    this.#privateKey = privateKey;
  }

  static generate(now: number): KeyPair {
    const pkcs8 = generateKeyPairSync("x25519").privateKey.export({ format: "der", type: "pkcs8" });
    return new KeyPair(pkcs8.subarray(-KEY_BYTES), now);
  }

  privateKey(): Buffer {
    return this.#privateKey;
  }
}

const pairSchema = z.pipe(
  z.object({ privateKey: keyText, created: z.int() }),
  z.transform(({ privateKey, created }) => new KeyPair(Buffer.from(privateKey, "base64"), created)),
);

const fileSchema = z.object({
  version: z.literal(1),
  node: z.string(),
  current: pairSchema,
  /** The key that has been reported, and is not used until peers have been told of it. */
  next: z.optional(pairSchema),
  /** The last value of the annotation that asks for a new key. */
  rotation: z.optional(z.string()),
  /** The pods' ranges, once the cluster has required encryption of a node that is set to encrypt. */
  required: z.optional(z.array(prefixText())),
});

export type Keys = z.output<typeof fileSchema>;

/** A damaged file counts as none, and so does another node's, as on a disk that was cloned. */
export function readKeys(stateDir: string, nodeName: string): Keys | undefined {
  const keys = decodeJson(fileSchema, readIfPresent(`${stateDir}/${KEYS_FILE}`) ?? "");
  return keys?.node === nodeName ? keys : undefined;
}

/** With no keys, removes the file. */
export function writeKeys(stateDir: string, keys: Keys | undefined): void {
  const path = `${stateDir}/${KEYS_FILE}`;
  const stored = (pair?: KeyPair): object | undefined =>
    pair && { privateKey: pair.privateKey().toString("base64"), created: pair.created };
  if (!keys) {
    rmSync(path, { force: true });
    return;
  }
  const text = JSON.stringify({ ...keys, current: stored(keys.current), next: stored(keys.next) });
  mkdirSync(stateDir, { recursive: true });
  writeAtomically(path, `${text}\n`, { flush: true, mode: 0o600 });
}
