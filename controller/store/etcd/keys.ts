// The layout: /podwire/v1/PLURAL[.GROUP]/NAME/[NAMESPACE] holds an object as JSON, and its revision is the version.
// The name comes first, so that an agent can watch its own Node and hear of no other.
import { messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { Kind, Ref, StoredObject } from "../../api/object.ts";
import { StoreError } from "../index.ts";
import { asObject, collectionOf, isDeeperThan, MAX_OBJECT, MAX_OBJECT_DEPTH } from "../semantics.ts";

const ROOT = "/podwire/v1";

export const revision = z.string().check(z.regex(/^\d+$/));
export const header = z.object({ revision });
export const pair = z.object({ key: z.string(), value: z.optional(z.string()), mod_revision: revision });
export type Pair = z.output<typeof pair>;

const toBase64 = (text: string): string => Buffer.from(text).toString("base64");
const fromBase64 = (text: string): string => Buffer.from(text, "base64").toString();

export function keyFor(kind: Kind, { name, namespace = "" }: Ref): string {
  return toBase64(`${ROOT}/${collectionOf(kind)}/${name}/${namespace}`);
}

/** Every object of a kind, or those of one name. */
export function rangeFor(kind: Kind, name?: string): { key: string; range_end: string } {
  const stem = `${ROOT}/${collectionOf(kind)}${name === undefined ? "" : `/${name}`}`;
  // "0" follows "/".
  return { key: toBase64(`${stem}/`), range_end: toBase64(`${stem}0`) };
}

export function keyAfter(key: string): string {
  return Buffer.concat([Buffer.from(key, "base64"), Buffer.of(0)]).toString("base64");
}

export function refOf({ key }: Pair): Ref {
  const [name = "", namespace] = fromBase64(key).slice(ROOT.length).split("/").slice(2);
  return namespace ? { name, namespace } : { name };
}

/** An object whose value cannot be understood is only its name, and `damaged`, which says why. */
export function decode(found: Pair): StoredObject {
  const [ref, resourceVersion] = [refOf(found), found.mod_revision];
  try {
    const value: unknown = JSON.parse(fromBase64(found.value ?? ""));
    if (isDeeperThan(MAX_OBJECT_DEPTH, value)) throw new Error(`it is nested deeper than ${MAX_OBJECT_DEPTH} levels`);
    const object = asObject(value, ref);
    return { ...object, metadata: { ...object.metadata, resourceVersion } };
  } catch (error) {
    const damaged = `the etcd key ${fromBase64(found.key)} is damaged: ${messageOf(error)}; repair or remove it`;
    return { metadata: { ...ref, resourceVersion }, damaged };
  }
}

/** Serializes an object, and refuses one that could not be read back. */
export function encode(object: StoredObject): string {
  const refuse = (why: string): StoreError => new StoreError("refused", `${object.metadata.name} is ${why}`);
  if (isDeeperThan(MAX_OBJECT_DEPTH, object)) throw refuse(`nested deeper than ${MAX_OBJECT_DEPTH} levels`);
  const json = JSON.stringify({ ...object, metadata: { ...object.metadata, resourceVersion: undefined } });
  if (Buffer.byteLength(json) > MAX_OBJECT) throw refuse("larger than the limit of 1 MiB");
  return toBase64(json);
}
