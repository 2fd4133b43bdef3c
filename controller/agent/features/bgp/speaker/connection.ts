// One connection to a router, from its first packet to its end: BGP's state machine, for a speaker that only dials out.

import type { Socket } from "node:net";
import { Address, type Family } from "@podwire/shared/ip";
import type { Announcement, SessionSettings, SessionState } from "./contract.ts";
import { Decoder, type Message, type Open } from "./decode.ts";
import { dial } from "./dial.ts";
import { encodeNotification, encodeOpen, KEEPALIVE, multiprotocolCapabilities } from "./encode.ts";
import { type Notification, ProtocolError } from "./protocol.ts";
import { RibOut } from "./rib-out.ts";

export type Phase = "Connect" | "OpenSent" | "OpenConfirm" | "Established";

/** How a connection ended, unless it was told to. */
export type Ending = { phase: Phase } & (
  | { by: "timeout" }
  | { by: "socket"; error?: unknown }
  | { by: "router"; code: number; subcode: number }
  | { by: "speaker"; notification: Notification; open?: Open }
);

interface Owner {
  announcement(): Announcement;
  changed(established: NonNullable<SessionState["established"]>): void;
  ended(ending: Ending): void;
}

/** Long enough for three SYNs. */
const CONNECT_MS = 4000;
const OPEN_MS = 30_000;
/** How long a notification has to leave. A close with unread input would reset the connection, and could lose it. */
const LINGER_MS = 1000;

export class Connection {
  readonly #settings: SessionSettings;
  readonly #owner: Owner;
  readonly #socket: Socket;
  readonly #decoder = new Decoder();
  readonly #offered: Family[];
  #phase: Phase = "Connect";
  #isOver = false;
  #open: Open | undefined;
  #ribs: RibOut[] = [];
  #holdTimer: NodeJS.Timeout | undefined;
  #keepaliveTimer: NodeJS.Timeout | undefined;
  #isSending = false;
  #isOutdated = false;

  /** Throws where no socket can be made. */
  constructor(router: Address, settings: SessionSettings, hasRestarted: boolean, owner: Owner) {
    this.#settings = settings;
    this.#owner = owner;
    this.#offered = ([4, 6] as const).filter((family) => settings.nextHops[family]);
    this.#socket = dial(router, settings, (chunk) => this.#read(chunk));
    this.#socket.on("error", (error) => this.#end({ phase: this.#phase, by: "socket", error }));
    this.#socket.on("end", () => this.#end({ phase: this.#phase, by: "socket" }));
    this.#hold(CONNECT_MS);
    this.#socket.write(encodeOpen(settings, this.#offered, hasRestarted), (error) => error || this.#connected());
  }

  /** Sends what has changed. While the router is behind with reading, changes wait and are merged. */
  sync(): void {
    this.#isOutdated = true;
    if (this.#isOver || this.#isSending || this.#phase !== "Established") return;
    this.#isOutdated = false;
    const updates = this.#ribs.flatMap((rib) => rib.updatesFor(this.#owner.announcement()));
    if (updates.length > 0) {
      this.#isSending = true;
      this.#socket.write(Buffer.concat(updates), () => {
        this.#isSending = false;
        if (this.#isOutdated) this.sync();
      });
    }
    this.#owner.changed({
      families: this.#ribs.map(({ family }) => family),
      announced: this.#ribs.reduce((sum, { size }) => sum + size, 0),
      hasGracefulRestart: this.#open?.hasGracefulRestart === true,
    });
  }

  /** With a notification the router drops the routes. With none it takes this for a restart, and keeps them. */
  close(notification?: Buffer): void {
    if (this.#isOver) return;
    this.#isOver = true;
    clearTimeout(this.#holdTimer);
    clearInterval(this.#keepaliveTimer);
    if (!notification || this.#phase === "Connect") return void this.#socket.destroy();
    this.#socket.end(notification);
    setTimeout(() => this.#socket.destroy(), LINGER_MS);
  }

  #end(ending: Ending, notification?: Buffer): void {
    if (this.#isOver) return;
    this.close(notification);
    this.#owner.ended(ending);
  }

  #hold(ms: number): void {
    clearTimeout(this.#holdTimer);
    const expire = (): void =>
      this.#end({ phase: this.#phase, by: "timeout" }, encodeNotification("hold timer expired"));
    this.#holdTimer = ms > 0 ? setTimeout(expire, ms) : undefined;
  }

  #connected(): void {
    if (this.#isOver || this.#phase !== "Connect") return;
    this.#phase = "OpenSent";
    this.#hold(OPEN_MS);
  }

  #read(chunk: Buffer): void {
    if (this.#isOver) return;
    this.#connected();
    try {
      for (const message of this.#decoder.push(chunk)) if (!this.#isOver) this.#receive(message);
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      const { notification, data } = error;
      const ending: Ending = { phase: this.#phase, by: "speaker", notification, open: this.#open };
      this.#end(ending, encodeNotification(notification, data));
    }
  }

  #receive(message: Message): void {
    const phase = this.#phase;
    this.#holdTimer?.refresh();
    if (message.type === "notification") {
      this.#end({ phase, by: "router", code: message.code, subcode: message.subcode });
    } else if (phase === "Established") {
      if (message.type === "open") throw new ProtocolError("unexpected message in Established");
      if (message.type === "routeRefresh") this.#refresh(message.family);
    } else if (phase === "OpenConfirm") {
      if (message.type !== "keepalive") throw new ProtocolError("unexpected message in OpenConfirm");
      this.#phase = "Established";
      this.sync();
    } else {
      if (message.type !== "open") throw new ProtocolError("unexpected message in OpenSent");
      this.#accept(message);
    }
  }

  #refresh(family: Family | undefined): void {
    const rib = this.#ribs.find((each) => each.family === family);
    rib?.refresh();
    if (rib) this.sync();
  }

  #accept(open: Open): void {
    const { asn, localAsn, routerId, nextHops, holdTimeSeconds } = this.#settings;
    this.#open = open;
    if (open.asn !== asn) throw new ProtocolError("bad peer AS");
    if (asn === localAsn && open.routerId === routerId) throw new ProtocolError("bad BGP identifier");
    const path = { localAsn: asn === localAsn ? undefined : localAsn, hasFourByteAs: open.hasFourByteAs };
    this.#ribs = this.#offered
      .filter((family) => open.families.includes(family))
      .map((family) => new RibOut({ ...path, nextHop: Address.parse(nextHops[family] ?? "") }));
    if (this.#ribs.length === 0)
      throw new ProtocolError("unsupported capability", multiprotocolCapabilities(this.#offered));

    const holdMs = 1000 * Math.min(holdTimeSeconds, open.holdTimeSeconds);
    const keepAlive = (): unknown => this.#socket.writableLength === 0 && this.#socket.write(KEEPALIVE);
    this.#phase = "OpenConfirm";
    this.#hold(holdMs);
    this.#socket.write(KEEPALIVE);
    if (holdMs > 0) this.#keepaliveTimer = setInterval(keepAlive, holdMs / 3);
  }
}
