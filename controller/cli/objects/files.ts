// Reads objects from the files that users write.
import { readText, readTextFile } from "@podwire/shared/system/text";
import { type Document, isScalar, LineCounter, parseAllDocuments, visit } from "yaml";
import * as z from "zod/mini";
import { isName, NAME_RULE, type StoredObject } from "../../api/object.ts";
import { parse } from "../../api/parse.ts";
import { quoted } from "../../api/values.ts";
import { checkYamlSize } from "../../api/yaml-size.ts";
import { blaming, UsageError } from "../../config/usage-error.ts";
import { isDeeperThan, isRecord, MAX_OBJECT_DEPTH } from "../../store/semantics.ts";
import { type Entry, entryNamed } from "./catalogue.ts";

const MAX_FILE = 2 ** 20;

export interface Written {
  entry: Entry;
  object: StoredObject;
  /** The file and the line. */
  place: string;
}

const head = z.looseObject({ apiVersion: z.string(), kind: z.string(), metadata: z.looseObject({ name: z.string() }) });

export function readObjects(files: string[]): Written[] {
  const objects = files.flatMap(readFile);
  if (objects.length === 0) throw new UsageError(`there is no object in ${files.map(nameOf).join(" or ")}`);
  const seen = new Map<string, string>();
  for (const written of objects) {
    const earlier = seen.get(titleOf(written));
    if (earlier) throw new UsageError(`${written.place}: ${titleOf(written)} repeats ${earlier}; keep one of them`);
    seen.set(titleOf(written), written.place);
  }
  return objects;
}

/** As kubectl names an object. */
export function titleOf({ entry, object }: Pick<Written, "entry" | "object">): string {
  return `${entry.kind.kind.toLowerCase()}/${object.metadata.name}`;
}

const nameOf = (file: string): string => (file === "-" ? "standard input" : file);

function readFile(file: string): Written[] {
  const lineCounter = new LineCounter();
  const placeOf = (offset: number): string => `${nameOf(file)} line ${lineCounter.linePos(offset).line}`;
  const text = blaming(`cannot read ${nameOf(file)}`, () => textOf(file));
  // Kubernetes reads YAML 1.1, in which yes and no are booleans.
  const options = { version: "1.1", uniqueKeys: false, prettyErrors: false, lineCounter, logLevel: "error" } as const;
  return parseAllDocuments(text, options).flatMap((document) => {
    const [error] = document.errors;
    const tooDeep = `it is nested deeper than ${MAX_OBJECT_DEPTH} levels`;
    if (error?.code === "RESOURCE_EXHAUSTION") throw new UsageError(`${nameOf(file)}: ${tooDeep}`);
    if (error) throw new UsageError(`${placeOf(error.pos[0])} is neither YAML nor JSON: ${error.message}`);
    refuseRepeatedKeys(document, placeOf);
    const place = placeOf(document.contents?.range[0] ?? 0);
    return blaming(place, () => {
      const value: unknown = document.toJS();
      if (isDeeperThan(MAX_OBJECT_DEPTH, value)) throw new Error(tooDeep);
      // As on Kubernetes, a field with no value counts as absent.
      const plain: unknown = JSON.parse(JSON.stringify(value), (_key, part: unknown) => part ?? undefined);
      if (plain === undefined) return [];
      const list = isRecord(plain) && plain.kind === "List" ? plain.items : plain;
      if (!Array.isArray(list)) return [identify(list, place)];
      return list.map((item, index) => identify(item, `${place}, item ${index + 1}`));
    });
  });
}

/** Rejects duplicate keys. The parser's own check takes quadratic time. */
function refuseRepeatedKeys(document: Document, placeOf: (offset: number) => string): void {
  visit(document, {
    Map(_key, { items }) {
      const seen = new Set<unknown>();
      for (const key of items.map((pair) => pair.key).filter(isScalar)) {
        if (seen.has(key.value)) {
          throw new UsageError(
            `${placeOf(key.range?.[0] ?? 0)}: ${quoted(String(key.value))} is given twice; keep one`,
          );
        }
        seen.add(key.value);
      }
    },
  });
}

function identify(value: unknown, place: string): Written {
  if (!isRecord(value)) throw new Error("expected an object with apiVersion, kind and metadata");
  const object = parse(head, value);
  const entry = entryNamed(object.kind);
  const { apiVersion, kind } = entry.kind;
  if (object.apiVersion.trim() !== apiVersion) throw new Error(`the apiVersion of ${kind} is ${apiVersion}`);
  if (!isName(object.metadata.name)) throw new Error(`${quoted(object.metadata.name)} is not a name; ${NAME_RULE}`);
  return { entry, object, place };
}

function textOf(file: string): string {
  const text = file === "-" ? readText(0, MAX_FILE, "it") : readTextFile(file, MAX_FILE, "it");
  if (/[\0\ufffd]/.test(text)) throw new Error("it is neither UTF-8 nor UTF-16; save it as UTF-8");
  const clean = text.replace(/\r\n?/g, "\n").replaceAll("\u00a0", " ");
  checkYamlSize(clean);
  return clean;
}
