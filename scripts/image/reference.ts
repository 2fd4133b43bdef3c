// Image references, by the grammar of github.com/distribution/reference.
const LABEL = "[a-zA-Z0-9](?:[a-zA-Z0-9-]*[a-zA-Z0-9])?";
const REGISTRY = new RegExp(`^(?:${LABEL}(?:\\.${LABEL})*|\\[[a-fA-F0-9:]+\\])(?::\\d+)?$`);
const PATH_COMPONENT = /^[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*$/;
const TAG = /^\w[\w.-]{0,127}$/;
const MAX_REPOSITORY_LENGTH = 255;

export interface Reference {
  /** With its registry, as a runtime looks it up: `podwire` is `docker.io/library/podwire`. */
  repository: string;
  tag: string;
}

export const formatReference = ({ repository, tag }: Reference): string => `${repository}:${tag}`;

/** Reads the name for an image that is about to be built. Without `defaultTag`, it must have a tag. */
export function parseReference(text: string, defaultTag?: string): Reference {
  const invalid = (cause: string): Error =>
    new Error(`${JSON.stringify(text)} ${cause}; name the image like registry.example.com/team/podwire:1.2.3`);
  if (text.trim() === "") throw invalid("is empty");
  if (text.includes("://")) throw invalid("is a URL");
  if (text.includes("@")) throw invalid("has a digest, which only the build can give");

  const [, name = "", tag = defaultTag] = /^(.*?)(?::([^:/]*))?$/s.exec(text.trim()) ?? [];
  const [registry, ...path] = qualify(name);
  const repository = [registry, ...path].join("/");
  if (!REGISTRY.test(registry)) throw invalid("has a registry that is not HOST or HOST:PORT");
  if (!path.every((component) => PATH_COMPONENT.test(component))) {
    throw invalid("has a path that is not lower-case letters and digits, joined by '/', '.', '_' or '-'");
  }
  if (repository.length > MAX_REPOSITORY_LENGTH) throw invalid(`is over ${MAX_REPOSITORY_LENGTH} characters long`);
  // Nodes pull only what they lack, so a tag that every release shares would never upgrade them.
  if (tag === undefined) throw invalid("has no tag");
  if (!TAG.test(tag)) throw invalid("has a tag that is not 1 to 128 letters, digits, '_' and, inside, '.' or '-'");
  return { repository, tag };
}

/** The registry and the components of the path, with the defaults that Docker gave and every runtime keeps. */
function qualify(name: string): [string, ...string[]] {
  const [first = "", ...rest] = name.split("/");
  const hasRegistry = rest.length > 0 && (first === "localhost" || /[.:A-Z]/.test(first));
  if (hasRegistry && first !== "docker.io" && first !== "index.docker.io") return [first, ...rest];
  const path = hasRegistry ? rest : [first, ...rest];
  return path.length === 1 ? ["docker.io", "library", ...path] : ["docker.io", ...path];
}
