import { mkdirSync, writeFileSync } from "node:fs";
import { macNamed, macOf } from "@podwire/shared/contracts/network-marks";
import { Address } from "@podwire/shared/ip";
import { expect, test } from "vitest";
import { testScope } from "../../test/support/index.ts";
import { readNetworksConfig } from "./config.ts";
import sample from "./notice-v1.json" with { type: "json" };
import { awaitAdmission, parseAnnotation } from "./requests.ts";
import { aliasFor, keyOf } from "./store.ts";

function stateWith(notice: object) {
  const stateDir = testScope().tempDir();
  mkdirSync(`${stateDir}/networks`);
  const write = (content: object) => writeFileSync(`${stateDir}/networks/notice.json`, JSON.stringify(content));
  write(notice);
  return { stateDir, write };
}

test("an annotation reads the same with any spacing and letter case", () => {
  expect(parseAnnotation(" Blue ,\r\n red@Data0:TAP,,green:tap ")).toEqual([
    { network: "blue", tap: false },
    { network: "red", ifname: "Data0", tap: true },
    { network: "green", tap: true },
  ]);
});

test.each([
  ["blue, BLUE@x", /names blue twice/],
  ["../blue", /cannot be read at "..\/blue"/],
  ["blue@", /cannot be read/],
  ["blue@..", /cannot be read/],
  ["blue@sixteen-letters-", /cannot be read/],
  ["blue:tun", /cannot be read/],
  ['[{"name":"blue"}]', /cannot be read/],
  [Array.from({ length: 17 }, (_, index) => `n${index}`).join(), /more than 16/],
])("the annotation %j is refused", (text, message) => {
  expect(() => parseAnnotation(text)).toThrow(message);
});

// Pods and peers outlive an upgrade. Add samples; never change one.
test("a notice of the first format reads whole, and what is derived from an attachment never changes", () => {
  expect(JSON.parse(JSON.stringify(readNetworksConfig(stateWith(sample).stateDir)))).toEqual(sample);
  expect(keyOf("patch", { config: ":attach", containerId: "netns-4026543439", ifname: "" })).toBe("pwdtvc25c8sdcr");
  expect(String(macNamed("pwdtvc25c8sdcr"))).toBe("06:de:02:7e:05:d6");
  expect(String(macOf([Address.parse("fd00::2"), Address.parse("10.81.0.2")]))).toBe("0a:58:0a:51:00:02");
  expect(aliasFor("lan", ["10.81.0.5"], { ifname: "net1" })).toBe(
    "podwire/1 network=networks/lan ip=10.81.0.5 if=net1",
  );
});

test("a pod that a selector may cover waits for its own labels, and others do not wait", async () => {
  const { stateDir, write } = stateWith(sample);
  const admit = async (namespace: string, uid: string) =>
    (await awaitAdmission(stateDir, [{ network: "lan" }], { namespace, name: "chosen", uid }, true)).map(
      ({ network }) => network,
    );
  expect(await admit("default", sample.pods[0].uid)).toEqual(["lan", "blue"]);
  expect(await admit("elsewhere", "unseen")).toEqual(["lan"]);
  const successor = admit("default", "new");
  write({ ...sample, pods: [{ pod: "default/chosen", uid: "new", networks: [] }] });
  expect(await successor).toEqual(["lan"]);
});
