// The node's keys in a running agent. No key is used or reported before it is on disk.

import { existsSync } from "node:fs";
import { join } from "node:path";
import { unless } from "@podwire/shared/system/libc";
import { messageOf } from "@podwire/shared/system/text";
import { isSame } from "../../../api/parse.ts";
import type { Fault } from "../../../api/warning.ts";
import type { AgentContext } from "../index.ts";
import { KEYS_FILE, type Keys, readKeys, writeKeys } from "./keys.ts";

export class Keyring {
  keys: Keys | undefined;
  /** Why there are none. */
  fault: Fault | undefined;
  readonly #context: AgentContext;
  #stored: Keys | undefined;

  constructor(context: AgentContext) {
    const { stateDir, nodeName } = context.settings;
    this.#context = context;
    this.keys = unless(["EACCES", "ENOTDIR", "EISDIR", "EIO"], () => readKeys(stateDir, nodeName));
    this.#stored = this.keys;
    const file = join(stateDir, KEYS_FILE);
    if (!this.keys && existsSync(file))
      context.log.warn(`${file} is damaged or another node's, so its key is not used`);
  }

  /** With no keys, removes the file. A write that failed is tried again at the next call. */
  update(keys: Keys | undefined): void {
    const { settings, warn, log } = this.#context;
    const before = this.keys;
    this.keys = keys;
    try {
      if (!isSame(keys, this.#stored)) writeKeys(settings.stateDir, keys);
      this.#stored = keys;
      this.fault = undefined;
    } catch (error) {
      const problem = `cannot write ${KEYS_FILE} in ${settings.stateDir}: ${messageOf(error)}`;
      const remedy = "make room there, or make it writable";
      const known = [before?.current, before?.next];
      if (keys && ![keys.current, keys.next].every((pair) => !pair || known.includes(pair))) this.keys = before;
      if (this.keys || !keys) warn("KeyNotStored", `${problem}; ${remedy}`);
      else this.fault = { problem, remedy };
    }
    const key = this.keys?.current.publicKey;
    if (key && key !== before?.current.publicKey) log.info(`this node's WireGuard public key is now ${key}`);
  }
}
