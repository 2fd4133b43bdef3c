import { messageOf } from "@podwire/shared/system/text";
import { clientSettings } from "../../config/index.ts";
import { UsageError } from "../../config/usage-error.ts";
import { openStore } from "../../runtime/open-store.ts";
import { type Store, StoreError } from "../../store/index.ts";
import { openExisting } from "../cluster/listing.ts";
import { Unanswered } from "../cluster/unanswered.ts";

export type Flags = Record<string, unknown>;

const MAX_ATTEMPTS = 8;

export async function withStore(flags: Flags, verb: string, action: (store: Store) => Promise<void>): Promise<void> {
  const settings = { ...clientSettings({ flags, env: process.env }), attended: true };
  if (settings.store === "kubernetes" && verb !== "get") {
    throw new UsageError(`on Kubernetes, use kubectl ${verb}; elsewhere, give --store dir:PATH or --store etcd:URL`);
  }
  const opening = verb === "apply" ? openStore(settings.store, settings) : openExisting(settings);
  const store = await opening.catch((cause: unknown) => {
    throw new Unanswered(messageOf(cause), { cause });
  });
  try {
    await action(store);
  } catch (cause) {
    const isAnswer = !(cause instanceof StoreError) || cause.failure === "missing";
    throw isAnswer ? cause : new Unanswered(cause.message, { cause });
  } finally {
    store.close();
  }
}

/** Retries a read-modify-write on a conflict with another writer, such as the controller. */
export async function retrying<T>(readAndWrite: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await readAndWrite();
    } catch (error) {
      const hadConflict = error instanceof StoreError && (error.failure === "conflict" || error.failure === "missing");
      if (!hadConflict || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}
