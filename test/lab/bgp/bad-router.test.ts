import { expect, test } from "vitest";
import { eventually, testScope } from "../../support/index.ts";
import { startBird } from "./routers.ts";
import { KEEPALIVE, message, PLAIN_OPEN, scriptedRouter } from "./scripted.ts";
import { startBgpSite } from "./site.ts";

const ESTABLISHED = [PLAIN_OPEN, KEEPALIVE];
/** What a router sends, and the body of the notification that it must get. */
const CASES: [string, Buffer[], string][] = [
  ["another protocol", [Buffer.from("SSH-2.0-OpenSSH_9.2p1 Debian\r\n")], "0101"],
  ["a message of 65,535 bytes", [...ESTABLISHED, message(2, "00".repeat(65_516))], "0102ffff"],
  ["an unknown type", [...ESTABLISHED, message(9)], "010309"],
  ["version 3", [message(1, "03 fc00 005a c0a80101 00")], "02010004"],
  ["an UPDATE before its OPEN", [message(2, "0000 0000")], "0501"],
  ["a second OPEN", [...ESTABLISHED, PLAIN_OPEN], "0503"],
  ["lengths past the end", [...ESTABLISHED, message(2, "0000 0040 400101")], "0301"],
  ["a /33", [...ESTABLISHED, message(2, "0000 0000 21 0a00000000")], "030a"],
  ["nothing for its hold time", [message(1, "04 fc00 0003 c0a80101 00"), KEEPALIVE], "0400"],
];

test("a router that breaks the protocol gets the RFC's notification, and the node's other session stays", async () => {
  const site = await startBgpSite(testScope());
  const bird = await startBird(site.router, site.manual.read("bird.conf"));
  const accept = await scriptedRouter(site.router, 1179);
  const node = await site.startNode("a");
  await site.addPeer();
  await site.expectLearnt(await site.blocksOf(node));
  const since = async () => (await bird.ask("show protocols")).match(/^dynbgp.*Established/m)[0];
  const before = await since();

  await site.addPeer({ address: "fd00:1::1", port: 1179, connectRetrySeconds: 1 }, "bad");
  for (const [what, messages, notification] of CASES) {
    const { socket, heard } = await accept();
    socket.write(Buffer.concat(messages));
    await eventually(() => expect(heard.at(-1), what).toBe(`3 ${notification}`));
  }

  // With no capability a router gets IPv4 alone, and the node's 4-byte AS in AS4_PATH.
  const { socket, heard } = await accept();
  socket.write(Buffer.concat(ESTABLISHED));
  const attributes = "40010100 40020402015ba0 400304c0a8010b c011060201fa56ea01";
  const route = `2 0000001b${attributes.replaceAll(" ", "")}180af400`;
  await eventually(() => expect(heard.slice(1)).toEqual(["4 ", route, "2 00000000"]));
  // What it announces is not installed, and a refresh brings the node's route again.
  socket.write(
    Buffer.concat([message(2, "0000 0012 40010100 4002040201fc00 400304c0a80101 18c63364"), message(5, "0001 00 01")]),
  );
  await eventually(() => expect(heard.slice(4)).toEqual([route]));
  expect(await node.namespace.ipJson("route show 198.51.100.0/24")).toEqual([]);
  await eventually(async () =>
    expect((await site.podwire("status")).stdout).toContain("the router of bad has graceful restart off"),
  );

  await site.removePeer("bad");
  await eventually(() => expect(heard.at(-1)).toBe("3 0603"));
  expect(await since()).toBe(before);
  expect(node.agent().log()).not.toContain('"level":"error"');
});
