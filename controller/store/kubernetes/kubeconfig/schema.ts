// The entries of a kubeconfig, after client-go's tools/clientcmd/api/v1. As there, unknown keys are ignored.
import { resolve } from "node:path";
import * as z from "zod/mini";

/** Go reads null and the empty string as a field that is not set. */
const optional = <T>(schema: z.ZodMiniType<T>) =>
  z.optional(
    z.pipe(
      z.transform((value): unknown => (value === null || value === "" ? undefined : value)),
      z.optional(schema),
    ),
  );

const scalar = z.pipe(z.union([z.string(), z.number(), z.boolean()], "expected text"), z.transform(String));
const text = optional(scalar);
const texts = optional(z.array(scalar));
/** kubectl reads YAML 1.1, in which yes and on are true. */
const flag = optional(z.union([z.boolean(), z.stringbool()], "expected true or false"));

/** The entries stay unchecked until they are chosen, so a broken one stops only its own context. */
const entries = optional(z.array(z.nullable(z.looseObject({ name: text }))));

export const fileSchema = z.object({ "current-context": text, contexts: entries, clusters: entries, users: entries });

export const contextSchema = z.object({ cluster: text, user: text, namespace: text });

/** A path is relative to `directory`, that of the file which holds the entry. */
const pathIn = (directory: string) =>
  optional(
    z.pipe(
      scalar,
      z.transform((path) => resolve(directory, path)),
    ),
  );

export const clusterSchema = (directory: string) =>
  z.object({
    server: text,
    "tls-server-name": text,
    "insecure-skip-tls-verify": flag,
    "certificate-authority": pathIn(directory),
    "certificate-authority-data": text,
    "proxy-url": text,
    "disable-compression": flag,
    extensions: optional(z.array(z.object({ name: text, extension: z.optional(z.unknown()) }))),
  });

const execSchema = (directory: string) =>
  z.object({
    // A bare name is looked up in PATH.
    command: z.pipe(
      scalar,
      z.transform((command) => (command.includes("/") ? resolve(directory, command) : command)),
    ),
    args: texts,
    env: optional(z.array(z.object({ name: scalar, value: text }))),
    apiVersion: text,
    installHint: text,
    provideClusterInfo: flag,
    interactiveMode: optional(z.enum(["Never", "IfAvailable", "Always"], "expected Never, IfAvailable or Always")),
  });

export const userSchema = (directory: string) =>
  z.object({
    "client-certificate": pathIn(directory),
    "client-certificate-data": text,
    "client-key": pathIn(directory),
    "client-key-data": text,
    token: text,
    tokenFile: pathIn(directory),
    /** The JavaScript client's spelling, which it reads from the working directory. */
    "token-file": text,
    username: text,
    password: text,
    as: text,
    "as-uid": text,
    "as-groups": texts,
    "as-user-extra": optional(z.record(z.string(), texts)),
    "auth-provider": optional(z.object({ name: text, config: optional(z.record(z.string(), z.unknown())) })),
    exec: optional(execSchema(directory)),
  });

export type Cluster = z.infer<ReturnType<typeof clusterSchema>>;
export type User = z.infer<ReturnType<typeof userSchema>>;
export type Exec = z.infer<ReturnType<typeof execSchema>>;
