// Stands in for the agents of the made-up peers, so that the measured one has its echoes answered, and answers as many.
import { Address } from "@podwire/shared/ip";
import { openUdp } from "../../../controller/agent/kernel/udp.ts";
import { bindUdp, within } from "../../../controller/cli/demo/sockets.ts";
import type { Namespace } from "../../support/namespace.ts";

/** Where the inner frame's parts are in a VXLAN datagram. */
const MACS = 8;
const IP = 22;
const INNER = { 4: { addresses: 12, bytes: 4, header: 20 }, 6: { addresses: 8, bytes: 16, header: 40 } };
/** From the inner UDP header. */
const KIND = 17;
const [REQUEST, REPLY] = [2, 3];
const FIRST_PEER = Address.parse("172.16.1.0");

/** `gateway` is where the node sends what is not on its link. */
export async function answerEchoes(gateway: Namespace): Promise<void> {
  await gateway.ip("route add local 172.16.0.0/16 dev lo");
  const [listener, sender] = [
    bindUdp(gateway.path, 4, 4789),
    within(gateway.path, () => openUdp(4, { from: FIRST_PEER })),
  ];
  gateway.scope.defer(() => [listener, sender].map((socket) => socket.close()));
  listener.on("message", (datagram, { address }) => {
    const { addresses, bytes, header } = INNER[datagram[IP] >> 4 === 4 ? 4 : 6];
    if (datagram[IP + header + KIND] !== REQUEST) return;
    swap(datagram, MACS, 6);
    swap(datagram, IP + addresses, bytes);
    for (const kind of [REQUEST, REPLY]) {
      datagram[IP + header + KIND] = kind;
      sender.send(Buffer.from(datagram), 4789, address);
    }
  });
}

function swap(data: Buffer, at: number, bytes: number): void {
  const first = Buffer.from(data.subarray(at, at + bytes));
  data.copyWithin(at, at + bytes, at + 2 * bytes);
  first.copy(data, at + bytes);
}
