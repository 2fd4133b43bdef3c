// The plugin's side of the annotation relay. A call that comes with its pod's annotations touches no file here.
import { existsSync, rmSync } from "node:fs";
import {
  POD_UID,
  type Query,
  type RelayFile,
  type Reply,
  relayDirectory,
  relayPath,
  replySchema,
} from "@podwire/shared/contracts/annotation-relay";
import { readIfPresent, writeAtomically } from "@podwire/shared/system/atomic-file";
import { NO_LEASES } from "../addresses/candidates.ts";
import type { Call } from "../protocol/call.ts";
import { readNetwork } from "../protocol/config.ts";
import { readArguments } from "../protocol/environment.ts";
import { CniError, CODE } from "../protocol/errors.ts";
import { field } from "../protocol/input.ts";
import { podAnnotations, withPodAnnotations } from "../protocol/runtime-config.ts";
import { decodeJson } from "../store/record.ts";
import { openVethStore } from "../verbs/open-store.ts";

/** How long to wait for the agent's reply: enough for a restart, so that no pod loses its annotations to an upgrade. */
const REPLY_TIMEOUT_MS = 10_000;
const POLL_MS = 10;
/** The runtimes' name for the pod network's interface. A pod's annotations apply to no other. */
const POD_INTERFACE = "eth0";

interface Relay {
  query: string;
  path(kind: RelayFile): string;
}

/**
 * Runs `add` with the pod's annotations, from the agent if the caller left them out. With no reply the pod starts
 * without them: to refuse would stop every pod on the node, most of which ask for nothing.
 */
export async function addWithAnnotations<T>(call: Call, add: (call: Call) => Promise<T>): Promise<T> {
  const relay = relayFor(call);
  if (!relay) return add(call);
  const reply = await ask(relay);
  if (reply) {
    const result = await add({ ...call, input: withPodAnnotations(call.input, reply.annotations) });
    rmSync(relay.path("missed"), { force: true });
    return result;
  }
  // Fail if there are no leases yet, as after a reboot: ADD would wait for them, then start the pod unannotated.
  const leases = await openVethStore(call).store.transaction((transaction) => transaction.readLeases());
  if (!leases) throw new CniError(CODE.tryAgain, NO_LEASES.message, NO_LEASES.details);
  const result = await add(call);
  writeAtomically(relay.path("missed"), relay.query);
  call.warn("the caller passed no pod annotations and the agent did not supply them, so the pod starts without them");
  return result;
}

function relayFor({ input, environment }: Call): Relay | undefined {
  const isPodNetwork = field(input, "subnets") === undefined && field(input, "network") === undefined;
  if (podAnnotations(input) || !isPodNetwork || environment.CNI_IFNAME !== POD_INTERFACE) return undefined;
  const args = readArguments(environment);
  const [namespace, name, uid] = ["NAMESPACE", "NAME", "UID"].map((part) => args.get(`K8S_POD_${part}`));
  if (!namespace || !name || !uid || !POD_UID.test(uid)) return undefined;
  const { stateDir } = readNetwork(input, input);
  if (!existsSync(relayDirectory(stateDir))) return undefined;
  const query: Query = { version: 1, namespace, name };
  return { query: JSON.stringify(query), path: (kind) => relayPath(stateDir, uid, kind) };
}

async function ask({ query, path }: Relay): Promise<Reply | undefined> {
  // Remove any reply to an earlier attempt, which may be stale.
  rmSync(path("reply"), { force: true });
  writeAtomically(path("query"), query);
  try {
    for (const deadline = performance.now() + REPLY_TIMEOUT_MS; performance.now() < deadline; ) {
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      const text = readIfPresent(path("reply"));
      if (text !== undefined) return decodeJson(replySchema(), text);
    }
    return undefined;
  } finally {
    for (const kind of ["query", "reply"] as const) rmSync(path(kind), { force: true });
  }
}
