import * as z from "zod/mini";
import type { StoredObject } from "../../api/object.ts";
import { parse } from "../../api/parse.ts";
import { suggestion } from "../../api/values.ts";
import { isRecord } from "../../store/semantics.ts";
import type { Written } from "./files.ts";

const WORD = "[A-Za-z0-9]([-\\w.]{0,61}[A-Za-z0-9])?";
const KEY = new RegExp(`^([a-z0-9][-a-z0-9.]{0,252}/)?${WORD}$`);
const RULE = 'at most 63 letters, digits, "-", "_" and ".", with a letter or digit at each end';

const text = z.string();
const texts = (value: z.ZodMiniType<string>) =>
  z.optional(
    z.record(text, value).check(z.refine((map) => Object.keys(map).every((key) => KEY.test(key)), `a key is ${RULE}`)),
  );
/** Accepted, so that what was exported can be applied, and not stored. */
const ignored = z.optional(z.unknown());
const envelope = z.object({
  apiVersion: text,
  kind: text,
  metadata: z.object({
    name: text,
    labels: texts(text.check(z.regex(new RegExp(`^(${WORD})?$`), `a label is ${RULE}`))),
    annotations: texts(text),
    namespace: ignored,
    uid: ignored,
    resourceVersion: ignored,
    creationTimestamp: ignored,
    generation: ignored,
    managedFields: ignored,
    finalizers: ignored,
  }),
  spec: z.optional(z.looseObject({})),
  status: ignored,
});

/** The parts of an object that a user decides. It throws where Kubernetes would refuse the object. */
export function validate({ entry, object }: Written): StoredObject & { spec?: Record<string, unknown> } {
  if (!entry.check) throw new Error(`only podwire writes ${entry.kind.plural}`);
  const read = parse(envelope, object);
  refuseUnknown(object, read, "");
  const { name, labels, annotations } = read.metadata;
  const wanted = { metadata: { name, labels, annotations }, spec: read.spec };
  refuseUnknown(read.spec, entry.check(wanted), "spec.");
  return wanted;
}

/** Rejects unknown fields. A reader drops them, so a misspelt one would silently take its default. */
function refuseUnknown(written: unknown, read: unknown, path: string): void {
  if (Array.isArray(written) && Array.isArray(read)) {
    for (const [index, item] of written.entries()) refuseUnknown(item, read[index], `${path.slice(0, -1)}[${index}].`);
  }
  if (!isRecord(written) || !isRecord(read)) return;
  for (const [key, value] of Object.entries(written)) {
    if (!Object.hasOwn(read, key)) {
      const meant = suggestion(
        key,
        Object.keys(read).filter((known) => !Object.hasOwn(written, known)),
      );
      throw new Error(
        `${path}${key.slice(0, 80)} is not a field; ${meant ? `did you mean ${meant}?` : "check its spelling and indentation"}`,
      );
    }
    refuseUnknown(value, read[key], `${path}${key}.`);
  }
}
