import { resolve } from "node:path";
import type { Store } from "./port.ts";

export const STORE_FORMS = "kubernetes or dir:PATH";

/** Opens the store that `spec` names. Only that backend's code is loaded. */
export async function openStore(spec: string, options: { apiServer?: string }): Promise<Store> {
  if (spec === "kubernetes") {
    const { openKubernetes } = await import("./kubernetes/store.ts");
    return openKubernetes(options.apiServer);
  }
  if (/^dir:./.test(spec)) {
    const { openDirectory } = await import("./directory/store.ts");
    return openDirectory(resolve(spec.slice("dir:".length)));
  }
  throw new Error(`${JSON.stringify(spec)} is not a store; use ${STORE_FORMS}`);
}
