// The BGP speaker. It runs in a thread of its own, so that a busy agent misses no keepalive, and ends with its last session.

import { parentPort } from "node:worker_threads";
import type { FromSpeaker, ToSpeaker } from "./contract.ts";
import { Session } from "./session.ts";

const sessions = new Map<string, Session>();
const send = (message: FromSpeaker): void => parentPort?.postMessage(message);

parentPort?.on("message", ({ sessions: wanted }: ToSpeaker) => {
  for (const [router, session] of sessions) {
    if (wanted.some((each) => each.router === router)) continue;
    session.cease();
    sessions.delete(router);
  }
  for (const each of wanted) {
    const { router } = each;
    const known = sessions.get(router);
    if (known) known.update(each);
    else sessions.set(router, new Session(each, (state) => send({ router, state })));
  }
  send({ applied: true });
  if (sessions.size === 0) parentPort?.close();
});
