// Reads kubeconfig files, and merges them as kubectl does: the first to name an entry gives all of it.
import { dirname, resolve } from "node:path";
import { messageOf, readTextFile } from "@podwire/shared/system/text";
import { LineCounter, parseAllDocuments } from "yaml";
import type * as z from "zod/mini";
import { checkYamlSize } from "../../../api/yaml-size.ts";
import { type Cluster, clusterSchema, contextSchema, fileSchema, type User, userSchema } from "./schema.ts";

const MAX_FILE_BYTES = 16 * 2 ** 20;

/** What one context selects. */
export interface Selection {
  cluster: Cluster;
  /** Undefined if the context names a user that no file has. */
  user: User | undefined;
  userName: string | undefined;
  namespace: string | undefined;
}

interface File {
  path: string;
  content: z.infer<typeof fileSchema>;
}

export function loadKubeconfig(paths: string[], chosenContext: string | undefined): Selection {
  const files = paths.map(readFile);
  const list = paths.join(":");
  const name = chosenContext || files.map(({ content }) => content["current-context"]).find(Boolean);
  if (!name) throw new Error(`${list} selects no cluster; choose one with kubectl config use-context`);
  const context = findEntry(files, "context", name, () => contextSchema);
  if (!context) {
    throw new Error(`${list} has no context ${JSON.stringify(name)}; kubectl config get-contexts lists them`);
  }
  const cluster = findEntry(files, "cluster", context.cluster, clusterSchema);
  if (!cluster) {
    const [wanted, by] = [context.cluster ?? "", name].map((each) => JSON.stringify(each));
    throw new Error(`${list} has no cluster ${wanted}, which context ${by} names; see kubectl config get-clusters`);
  }
  const user = findEntry(files, "user", context.user, userSchema) ?? (context.user ? undefined : {});
  return { cluster, user, userName: context.user, namespace: context.namespace };
}

function findEntry<T>(
  files: File[],
  kind: "context" | "cluster" | "user",
  name: string | undefined,
  schemaIn: (directory: string) => z.ZodMiniType<T>,
): T | undefined {
  for (const { path, content } of files) {
    const entry = content[`${kind}s`]?.find((each) => each && each.name === name);
    if (!entry) continue;
    const { success, data, error } = schemaIn(dirname(resolve(path))).safeParse(entry[kind] ?? {});
    if (success) return data;
    throw new Error(`${kind} ${JSON.stringify(name ?? "")} in ${path}: ${firstIssue(error)}; correct it`);
  }
  return undefined;
}

function readFile(path: string): File {
  let text: string;
  try {
    text = readTextFile(path, MAX_FILE_BYTES, "it");
  } catch (cause) {
    throw new Error(`cannot read the kubeconfig ${path}: ${messageOf(cause)}`, { cause });
  }
  try {
    const { success, data, error } = fileSchema.safeParse(parseSecretYaml(text) ?? {});
    if (success) return { path, content: data };
    throw new Error(firstIssue(error));
  } catch (cause) {
    throw new Error(`${path} is not a kubeconfig: ${messageOf(cause)}; check it with kubectl config view`, { cause });
  }
}

/** The first document of YAML or JSON. An error gives a line's number, and never its text. */
export function parseSecretYaml(text: string): unknown {
  checkYamlSize(text);
  const lineCounter = new LineCounter();
  const options = { merge: true, uniqueKeys: false, prettyErrors: false, logLevel: "error", lineCounter } as const;
  const [document] = parseAllDocuments(text.replace(/\r\n?/g, "\n"), options);
  const [error] = document?.errors ?? [];
  if (!error) return document?.toJS();
  const problem = error.code.toLowerCase().replaceAll("_", " ");
  throw new Error(`line ${lineCounter.linePos(error.pos[0]).line} is neither YAML nor JSON (${problem})`);
}

export function firstIssue({ issues: [issue] }: z.core.$ZodError): string {
  const shapes: Record<string, string> = { array: "a list", object: "a map", record: "a map", string: "text" };
  const expected = issue?.code === "invalid_type" && `expected ${shapes[issue.expected] ?? issue.expected}`;
  return `${expected || issue?.message} at ${issue?.path.join(".") || "the top level"}`;
}
