// Whether flanneld still runs on the node, as far as the agent can see. Inside k3s it cannot be seen at all.

import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { unless } from "@podwire/shared/system/libc";
import { hasFlannelLabels } from "../../../api/flannel.ts";
import { PODS } from "../../../api/index.ts";
import { keyOf, type StoredObject } from "../../../api/object.ts";
import { parsePod } from "../../../api/pod.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { AgentContext } from "../index.ts";

export class FlanneldWatch {
  readonly #pods: Informer<string>;
  readonly #stopped = new AbortController();

  constructor({ store, settings, log, wake }: AgentContext) {
    const fields = { "spec.nodeName": settings.nodeName };
    this.#pods = new Informer(store, PODS, { fields, read: readFlanneld, onChange: wake, log });
    void this.#pods.run(this.#stopped.signal);
  }

  /** Why it must be taken to run. */
  get problem(): string | undefined {
    if (!this.#pods.synced) return "it is not known yet whether flanneld has stopped";
    const [pod] = this.#pods.values();
    const pid = findProcess();
    return (pod && `flanneld still runs, in pod ${pod}`) ?? (pid && `flanneld still runs, as process ${pid}`);
  }

  close(): void {
    this.#stopped.abort();
  }
}

function readFlanneld(object: StoredObject): string | undefined {
  const { hostNetwork, hasEnded, metadata } = parsePod(object);
  return hostNetwork && !hasEnded && hasFlannelLabels(metadata.labels) ? keyOf(metadata) : undefined;
}

/** An agent outside a container sees the host's processes. */
function findProcess(): string | undefined {
  const namespaceOf = (pid: string): string => readlinkSync(`/proc/${pid}/ns/net`);
  const isFlanneld = (pid: string): boolean =>
    /^flanneld?\n/.test(readFileSync(`/proc/${pid}/comm`, "utf8")) && namespaceOf(pid) === namespaceOf("self");
  return readdirSync("/proc").find(
    (pid) => /^\d+$/.test(pid) && unless(["ENOENT", "ESRCH", "EACCES"], () => isFlanneld(pid)),
  );
}
