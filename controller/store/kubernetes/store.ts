import { PODS } from "../../api/index.ts";
import { isNameable, type Kind, type Patch, type Ref, type StoredObject, storedObject } from "../../api/object.ts";
import type { Store } from "../index.ts";
import { refuseBadName, requireName, requireVersion } from "../names.ts";
import type { StoreOptions } from "../options.ts";
import { Api, type Call } from "./api.ts";
import { findCredentials } from "./credentials.ts";
import { collectionPath, objectPath } from "./paths.ts";
import { expecting, Refusal } from "./refusal.ts";
import { listAndWatch } from "./watch.ts";

const MERGE = "application/merge-patch+json";
const STRATEGIC_MERGE = "application/strategic-merge-patch+json";
const LOG_LIMITS = { tailLines: "5000", limitBytes: String(4 * 2 ** 20) };

export async function openKubernetes(options: StoreOptions): Promise<Store> {
  const closed = new AbortController();
  const credentials = await findCredentials(options, closed.signal);
  // A person logs in before any request's deadline has begun.
  if (options.attended) await credentials.identity();
  const api = new Api(credentials);
  const ask = async (call: Call): Promise<StoredObject> => expecting(storedObject, await api.json(call));

  async function patch(kind: Kind, ref: Ref, { annotations, status }: Patch): Promise<StoredObject> {
    const path = objectPath(kind, requireName(kind, ref));
    const metadata = { annotations };
    if (kind.apiVersion === "v1" && kind.kind === "Node") {
      // A Node's status takes annotations too, so one request does both and no right to change its spec is needed.
      const body = { metadata, status: status && replacingAddresses(status) };
      return ask({ method: "PATCH", path: `${path}/status`, contentType: STRATEGIC_MERGE, body });
    }
    const annotate = (): Promise<StoredObject> =>
      ask({ method: "PATCH", path, contentType: MERGE, body: { metadata } });
    if (!status) return annotate();
    if (annotations) await annotate();
    return ask({ method: "PATCH", path: `${path}/status`, contentType: MERGE, body: { status } });
  }

  return {
    registersNodes: true,
    namespace: credentials.namespace,
    containers: {
      exec: async (...call) => (await import("./exec.ts")).exec(credentials, ...call),
      log({ namespace, pod, name: container }, previous) {
        const query = { container, previous: String(previous), ...LOG_LIMITS };
        return api.text({ method: "GET", path: `${objectPath(PODS, { namespace, name: pod })}/log`, query });
      },
    },
    async get(kind, ref) {
      if (!isNameable(ref)) return undefined;
      try {
        return await ask({ method: "GET", path: objectPath(kind, ref) });
      } catch (error) {
        if (error instanceof Refusal && error.failure === "missing" && error.namesObject) return undefined;
        throw error;
      }
    },
    listAndWatch: (kind, filter, handler, signal) => listAndWatch(api, kind, filter, handler, signal),
    async create(kind, object) {
      refuseBadName(kind, object.metadata);
      return ask({ method: "POST", path: collectionPath(kind, object.metadata.namespace), body: typed(kind, object) });
    },
    async replace(kind, object) {
      requireVersion(kind, object.metadata, object.metadata.resourceVersion);
      return ask({
        method: "PUT",
        path: objectPath(kind, requireName(kind, object.metadata)),
        body: typed(kind, object),
      });
    },
    patch,
    async delete(kind, ref, resourceVersion) {
      requireVersion(kind, ref, resourceVersion);
      const body = { preconditions: { resourceVersion } };
      await api.json({ method: "DELETE", path: objectPath(kind, requireName(kind, ref)), body });
    },
    close() {
      api.close();
      closed.abort();
    },
  };
}

function typed({ apiVersion, kind }: Kind, object: StoredObject): StoredObject {
  return { ...object, apiVersion, kind };
}

/**
 * Makes a patch replace a Node's addresses. A strategic merge would join addresses by their type, which two families
 * share.
 */
function replacingAddresses(status: Record<string, unknown>): Record<string, unknown> {
  const { addresses } = status;
  return Array.isArray(addresses) ? { ...status, addresses: [...addresses, { $patch: "replace" }] } : status;
}
