import { readFileSync } from "node:fs";
import { join } from "node:path";
import { run, type Scope } from "../../support/index.ts";

export interface Pair {
  crt: string;
  key: string;
}

export const read = (path: string): string => readFileSync(path, "utf8");

/** Issues certificates into one folder. One without an issuer is self-signed, and one without extensions is a CA. */
export function createPki(scope: Scope) {
  const dir = scope.tempDir();
  const pathsOf = (name: string): Pair => ({ crt: join(dir, `${name}.crt`), key: join(dir, `${name}.key`) });
  const newKey = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"];

  async function issue(name: string, issuer?: Pair, extensions: string[] = [], group = "test"): Promise<Pair> {
    const pair = pathsOf(name);
    const all = extensions.length > 0 ? [...extensions, "basicConstraints=CA:FALSE"] : [];
    await run([
      ...["openssl", "req", "-x509", ...newKey, "-subj", `/O=${group}/CN=${name}`],
      ...["-keyout", pair.key, "-out", pair.crt, ...all.flatMap((line) => ["-addext", line])],
      ...(issuer ? ["-CA", issuer.crt, "-CAkey", issuer.key] : []),
    ]);
    return pair;
  }

  /** A certificate that ended yesterday. */
  async function issueExpired(name: string, issuer: Pair): Promise<Pair> {
    const pair = pathsOf(name);
    const input = await run(["openssl", "req", "-new", ...newKey, "-subj", `/CN=${name}`, "-keyout", pair.key]);
    const signing = ["-CA", issuer.crt, "-CAkey", issuer.key, "-days", "-1"];
    await run(["openssl", "x509", "-req", ...signing, "-out", pair.crt], { input });
    return pair;
  }

  return { issue, issueExpired };
}
