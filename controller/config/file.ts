import { messageOf, readTextFile } from "@podwire/shared/system/text";
import { type Document, isAlias, isMap, isScalar, isSeq, LineCounter, parseAllDocuments } from "yaml";
import { quoted, suggestion } from "../api/values.ts";
import { checkYamlSize } from "../api/yaml-size.ts";
import { SETTINGS, type Setting } from "./table.ts";
import { UsageError } from "./usage-error.ts";

const MAX_FILE = 2 ** 18;

/** A setting's text, and where it was found. */
export interface Given {
  text: string;
  source: string;
}

const plain = (key: string): string => key.toLowerCase().replace(/[-_\s]/g, "");
const BY_PLAIN_KEY = new Map(Object.entries<Setting>(SETTINGS).map(([key, { list }]) => [plain(key), { key, list }]));

/** Reads a YAML or JSON file of settings, for any role. A value is text or a list of texts; nothing nests deeper. */
export function readConfigFile(path: string): Map<string, Given> {
  const lineCounter = new LineCounter();
  const at = (offset: number): string => `${path} line ${lineCounter.linePos(offset).line}`;
  // The failsafe schema leaves each scalar as it was typed, so that a file and a flag are read by the same parser.
  const documents = parseAllDocuments(read(path), {
    schema: "failsafe",
    uniqueKeys: false,
    prettyErrors: false,
    lineCounter,
  });
  const given = new Map<string, Given>();
  for (const document of documents) {
    const [error] = document.errors;
    if (error?.code === "RESOURCE_EXHAUSTION")
      throw new UsageError(`${path} is nested too deeply; a setting is a value or a list of values`);
    if (error) throw new UsageError(`${at(error.pos[0])} is neither YAML nor JSON: ${error.message}`);
    if (textOf(document.contents, document) === "") continue;
    if (!isMap(document.contents))
      throw new UsageError(`${path} holds no settings; write a line such as "mode: vxlan" for each`);
    for (const pair of document.contents.items) {
      const place = at(pair.key.range[0]);
      const { key, list } = settingNamed(textOf(pair.key, document) ?? "", place);
      const source = `${key} in ${place}`;
      const earlier = given.get(key);
      if (earlier) throw new UsageError(`${source} repeats ${earlier.source}; keep one of them`);
      const value = isAlias(pair.value) ? pair.value.resolve(document) : pair.value;
      const texts = (list && isSeq(value) ? value.items : [value]).map((item) => textOf(item, document));
      if (texts.includes(undefined)) {
        throw new UsageError(
          `${source} must be ${list ? "a value or a list of values" : "a single value"}, with nothing nested`,
        );
      }
      given.set(key, { text: texts.join(","), source });
    }
  }
  return given;
}

function read(path: string): string {
  try {
    const text = readTextFile(path, MAX_FILE, "it").replace(/\r\n?/g, "\n").replaceAll("\u00a0", " ");
    checkYamlSize(text);
    return text;
  } catch (cause) {
    throw new UsageError(`cannot read the config file ${path}: ${messageOf(cause)}`, { cause });
  }
}

function settingNamed(typed: string, place: string): { key: string; list: boolean | undefined } {
  const setting = BY_PLAIN_KEY.get(plain(typed));
  if (setting) return setting;
  const meant = BY_PLAIN_KEY.get(suggestion(plain(typed), [...BY_PLAIN_KEY.keys()]) ?? "");
  const fix = meant ? `did you mean ${meant.key}?` : `the settings are ${Object.keys(SETTINGS).join(", ")}`;
  throw new UsageError(`${quoted(typed)} in ${place} is not a setting; ${fix}`);
}

/** Empty for a null, and undefined for a collection. */
function textOf(node: unknown, document: Document): string | undefined {
  const target = isAlias(node) ? node.resolve(document) : node;
  if (target === null) return "";
  if (!isScalar(target)) return undefined;
  const text = String(target.value ?? "").trim();
  return target.type === "PLAIN" && /^(null|~)$/i.test(text) ? "" : text;
}
