import type { AddressStore } from "@podwire/cni";
import type { Netlink } from "@podwire/shared/netlink/socket";
import type { BlockIndex } from "../../../api/block-index.ts";
import type { AgentSettings } from "../../../config/index.ts";
import type { LocalNode } from "../../transport/local-node.ts";
import type { TakeoverRecord } from "./record.ts";

/** What each step of a takeover works on. */
export interface StepContext {
  settings: AgentSettings;
  netlink: Netlink;
  store: AddressStore;
  localNode: LocalNode;
  blockIndex: BlockIndex;
  record: TakeoverRecord;
  /** Logs a step that has been done. */
  done(step: string): void;
}
