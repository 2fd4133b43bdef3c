import { directory, quoted } from "../api/values.ts";
import { etcdMembers, STORE_FORMS } from "../store/options.ts";
/** Parses the `store` setting, and gives its canonical text. */
export function storeSpec(text: string): string {
  if (text.toLowerCase() === "kubernetes") return "kubernetes";
  if (/^dir:./i.test(text)) return `dir:${directory(text.slice("dir:".length).trim())}`;
  if (/^etcd:/i.test(text)) return `etcd:${etcdMembers(text.slice("etcd:".length))}`;
  throw new Error(`${quoted(text)} is not a store; use ${STORE_FORMS}`);
}
