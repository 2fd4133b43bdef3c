import { closeSync, writeSync } from "node:fs";
import { Address } from "@podwire/shared/ip";
import { bytesOf, join, u16, u32, zeros } from "@podwire/shared/netlink/message";
import { bind, socket } from "@podwire/shared/system/libc";
import { within } from "../../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../../support/index.ts";

const AF_PACKET = 17;
const SOCK_RAW = 3;
const ICMPV6 = 58;
const ROUTER_ADVERTISEMENT = 134;
const ETHERNET_TO_ALL_NODES = [0x33, 0x33, 0, 0, 0, 1, 2, 0, 0, 0, 0, 1, 0x86, 0xdd];

/** Sends one router advertisement from fe80::1 out of `link`, which offers a default route for half an hour. */
export async function advertise(router: Namespace, link: string): Promise<void> {
  const [{ ifindex }] = await router.ipJson(`link show ${link}`);
  const ends = join(bytesOf(Address.parse("fe80::1")), bytesOf(Address.parse("ff02::1")));
  const message = (sum: number) => join([ROUTER_ADVERTISEMENT, 0], u16(sum), [64, 0], u16(1800).reverse(), zeros(8));
  const { length } = message(0);
  const total = join(ends, [0, length, 0, ICMPV6], message(0)).reduce(
    (sum, byte, i) => sum + (byte << ((i % 2) * 8)),
    0,
  );
  const packet = join([0x60, 0, 0, 0, 0, length, ICMPV6, 255], ends, message(0xffff - (total % 0xffff)));
  const fd = within(router.path, () => socket(AF_PACKET, SOCK_RAW, 0));
  try {
    bind(fd, new Uint8Array(join(u32(AF_PACKET), u32(ifindex), zeros(12))));
    writeSync(fd, new Uint8Array(join(ETHERNET_TO_ALL_NODES, packet)));
  } finally {
    closeSync(fd);
  }
}
