// Reads a build's manifests and contracts from its source tree.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import type { Build } from "./builds.ts";

export const readText = ({ root }: Build, path: string) => readFileSync(join(root, path), "utf8");

export const readYaml = (build: Build, path: string) => parse(readText(build, path));

/** By plural name. */
export function crdsOf(build: Build) {
  const crds = readdirSync(join(build.root, "manifests/crds")).map((name) => readYaml(build, `manifests/crds/${name}`));
  return Object.fromEntries(crds.map(({ spec }) => [spec.names.plural, spec]));
}

/** Each field of an OpenAPI schema by its path, such as "spec.routes[].to". */
export function schemaFields(schema, path = ""): [path: string, schema: Record<string, unknown>][] {
  const inner = schema.items
    ? schemaFields(schema.items, `${path}[]`)
    : Object.entries(schema.properties ?? {}).flatMap(([key, field]) =>
        schemaFields(field, path ? `${path}.${key}` : key),
      );
  return [[path, schema], ...inner];
}

export const annotationsOf = (build: Build): string[] =>
  readText(build, "shared/contracts/annotations.ts").match(/podwire\.io\/[\w-]+/g);
