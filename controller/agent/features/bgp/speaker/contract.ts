// What passes between the agent and its speaker's thread. Addresses are text, since a message keeps no class.

import type { Family } from "@podwire/shared/ip";

/** All that a connection depends on. A change takes a new one. */
export interface SessionSettings {
  port: number;
  source: string;
  /** The link of a router with a link-local address. */
  link?: string;
  routerId: number;
  asn: number;
  localAsn: number;
  /** The families to offer, each with the address that routes lead to. */
  nextHops: Partial<Record<Family, string>>;
  ttl: number;
  password?: string;
  holdTimeSeconds: number;
  restartTimeSeconds: number;
  connectRetrySeconds: number;
}

export interface Announcement {
  prefixes: string[];
  communities: number[][];
  /** Whether these are all. Until then the router keeps what an earlier agent announced. */
  isComplete: boolean;
}

export interface WantedSession {
  router: string;
  /** Without them there is no connection, and the router keeps the routes for the restart time. */
  settings?: SessionSettings;
  announcement: Announcement;
}

export type Cause =
  | "wrong AS"
  | "refused"
  | "no answer"
  | "wrong password"
  | "no password"
  | "closed"
  | "protocol error"
  | "misconfigured";

export interface Failure {
  cause: Cause;
  problem: string;
  /** The router's last Cease, which explains why it turns later tries away. */
  ceased?: string;
}

export interface SessionState {
  /** Present exactly while it is established. */
  established?: { families: Family[]; announced: number; hasGracefulRestart: boolean };
  /** What ended the last try, until one succeeds. */
  failure?: Failure;
}

/** A session that is not named is ended, and its routes are withdrawn. */
export interface ToSpeaker {
  sessions: WantedSession[];
}

/** `applied` follows each ToSpeaker, once its changes have been handed to the sockets. */
export type FromSpeaker = { applied: true } | { router: string; state: SessionState };
