// Sessions' passwords, from Secrets and files. No fault quotes one.

import { readFileSync, statSync } from "node:fs";
import { decodeText, messageOf } from "@podwire/shared/system/text";
import * as z from "zod/mini";
import type { PasswordSource } from "../../../api/bgp-peer.ts";
import { SECRETS } from "../../../api/index.ts";
import type { StoredObject } from "../../../api/object.ts";
import { parse } from "../../../api/parse.ts";
import { quoted } from "../../../api/values.ts";
import type { Fault } from "../../../api/warning.ts";
import { Informer } from "../../../runtime/informer.ts";
import type { AgentContext } from "../index.ts";

/** The kernel's limit. */
const MAX_PASSWORD_BYTES = 80;
const MAX_FILE_BYTES = 4096;

const secretSchema = z.object({ data: z._default(z.record(z.string(), z.string()), {}) });
const readSecret = (object: StoredObject) => new Map(Object.entries(parse(secretSchema, object).data));

export class Passwords {
  readonly #context: AgentContext;
  readonly #onChange: () => void;
  /** A watch for each Secret by its name, so that the agent needs no right to any other. */
  readonly #secrets = new Map<string, { informer: Informer<Map<string, string>>; stopped: AbortController }>();

  constructor(context: AgentContext, onChange: () => void) {
    this.#context = context;
    this.#onChange = onChange;
  }

  /** Watches the Secrets of these sources, and no others. */
  watch(sources: PasswordSource[]): void {
    const { store, log } = this.#context;
    const names = new Set(sources.flatMap(({ secretKeyRef }) => secretKeyRef?.name ?? []));
    for (const name of new Set(this.#secrets.keys()).difference(names)) {
      this.#secrets.get(name)?.stopped.abort();
      this.#secrets.delete(name);
    }
    for (const name of names.difference(this.#secrets)) {
      const fields = { "metadata.namespace": store.namespace, "metadata.name": name };
      const informer = new Informer(store, SECRETS, { fields, read: readSecret, onChange: this.#onChange, log });
      const stopped = new AbortController();
      this.#secrets.set(name, { informer, stopped });
      void informer.run(stopped.signal);
    }
  }

  /** The password, or why there is none. Undefined while its Secret is being fetched. */
  read({ secretKeyRef, file = "" }: PasswordSource): string | Fault | undefined {
    if (!secretKeyRef) return readPasswordFile(file);
    const { name, key } = secretKeyRef;
    const { namespace, registersNodes } = this.#context.store;
    if (!registersNodes) return { problem: "only Kubernetes has Secrets", remedy: "give spec.password.file" };
    const informer = this.#secrets.get(name)?.informer;
    const secret = `Secret ${namespace}/${name}`;
    if (!informer?.synced) {
      const remedy = "name it podwire-bgp, or let the agents list and watch it";
      return informer?.isRefused ? { problem: `the agent may not read ${secret}`, remedy } : undefined;
    }
    const [data] = informer.values();
    const value = data?.get(key);
    if (value !== undefined) return passwordIn(Buffer.from(value, "base64"), `the key ${quoted(key)} of ${secret}`);
    return { problem: data ? `${secret} has no key ${quoted(key)}` : `there is no ${secret}`, remedy: "create it" };
  }
}

function readPasswordFile(path: string): string | Fault {
  const remedy = "put the password there, where the agent can read it";
  try {
    // Opening a pipe would block the agent.
    const stats = statSync(path);
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES) return passwordIn(readFileSync(path), quoted(path));
    return { problem: `${quoted(path)} is not a file of at most ${MAX_FILE_BYTES} bytes`, remedy };
  } catch (error) {
    return { problem: `the password cannot be read: ${messageOf(error)}`, remedy };
  }
}

function passwordIn(bytes: Buffer, where: string): string | Fault {
  const password = decodeText(bytes).trim();
  if (password && Buffer.byteLength(password) <= MAX_PASSWORD_BYTES && !/[\p{Cc}\ufffd]/u.test(password))
    return password;
  return {
    problem: `${where} holds no password`,
    remedy: `give one line of text, of 1 to ${MAX_PASSWORD_BYTES} bytes`,
  };
}
