import { randomBytes } from "node:crypto";
import type { Namespace } from "./namespace.ts";
import type { Scope } from "./scope.ts";

export const nft = (namespace: Namespace, script: string) =>
  namespace.run(["nft", "-f", "-"], { input: `${script}\n` });

/** Gives a namespace a table of the family inet, with these chains, until the scope closes. Gives the table's name. */
export async function addTable(scope: Scope, namespace: Namespace, chains: string): Promise<string> {
  const name = `test${randomBytes(4).toString("hex")}`;
  await nft(namespace, `table inet ${name} {\n${chains}\n}`);
  scope.defer(() => nft(namespace, `table inet ${name}\ndelete table inet ${name}`));
  return name;
}

/** Counts the packets, or their bytes, that arrive in a namespace and fit `match`, such as "udp dport 53". */
export async function countArrivals(scope: Scope, namespace: Namespace, match: string, unit = "packets") {
  const chain = `chain count { type filter hook prerouting priority -500; ${match} counter; }`;
  const name = await addTable(scope, namespace, chain);
  return async () => Number(new RegExp(`${unit} (\\d+)`).exec(await nft(namespace, `list table inet ${name}`))?.[1]);
}
