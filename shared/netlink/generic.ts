// Generic netlink, whose families get their message types when their modules load.
import { attribute, type Bytes, cString, join, parseAttributes } from "./message.ts";
import type { Netlink } from "./socket.ts";

export const NETLINK_GENERIC = 16;
export const GENERIC_HEADER_BYTES = 4;

const GENL_ID_CTRL = 16;
const CTRL_CMD_GETFAMILY = 3;
const CTRL_ATTR = { FAMILY_ID: 1, FAMILY_NAME: 2 };

export const genericBody = (command: number, ...attributes: Bytes[]): Bytes => join([command, 1, 0, 0], ...attributes);

/** A family's message type. Fails with ENOENT where the kernel has no such family. */
export function familyId(netlink: Netlink, name: string): number {
  const body = genericBody(CTRL_CMD_GETFAMILY, attribute(CTRL_ATTR.FAMILY_NAME, cString(name)));
  return netlink.get(
    { action: `find netlink family ${name}`, type: GENL_ID_CTRL, flags: 0, body },
    (reply) => parseAttributes(reply, GENERIC_HEADER_BYTES).get(CTRL_ATTR.FAMILY_ID)?.readUInt16LE(0) ?? 0,
  );
}
