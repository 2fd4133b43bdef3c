import type { OutgoingHttpHeaders } from "node:http";
import type { Certificates, TlsSettingNames } from "./tls.ts";
import type { Server } from "./transport.ts";

/** What one request presents, and the CA that it trusts. */
export interface Identity {
  headers: OutgoingHttpHeaders;
  certificates: Certificates;
  /** Discards it after a 401. Present only where asking again can give another. */
  invalidate?(): void;
}

/** Where the API server is, and how to prove to each other who we are. */
export interface Credentials {
  server: Server;
  namespace: string;
  settingNames: TlsSettingNames;
  /** The current identity. It is called for every request, because tokens and certificates rotate. */
  identity(): Promise<Identity>;
}
