import { resolve } from "node:path";
import type { Store } from "../store/index.ts";
import { etcdMembers, STORE_FORMS, type StoreOptions } from "../store/options.ts";

/** Opens the store that `spec` names. Only that backend's code is loaded. */
export async function openStore(spec: string, options: StoreOptions): Promise<Store> {
  if (spec === "kubernetes") {
    const { openKubernetes } = await import("../store/kubernetes/store.ts");
    return openKubernetes(options);
  }
  if (/^dir:./.test(spec)) {
    const { openDirectory } = await import("../store/directory/store.ts");
    return openDirectory(resolve(spec.slice("dir:".length)));
  }
  if (/^etcd:/.test(spec)) {
    const { openEtcd } = await import("../store/etcd/store.ts");
    return openEtcd(etcdMembers(spec.slice("etcd:".length)), options);
  }
  throw new Error(`${JSON.stringify(spec)} is not a store; use ${STORE_FORMS}`);
}
