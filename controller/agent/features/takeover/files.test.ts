// The files that a takeover reads: its own record, flannel's config, and what the runtime keeps of each pod.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { RECORD_FILE, readRecord } from "./record.ts";
import sample from "./record-v1.json" with { type: "json" };
import { listSandboxes } from "./sandboxes.ts";
import { findConfig } from "./survey.ts";

function directoryWith(files: Record<string, string | Buffer>): string {
  const directory = mkdtempSync(join(tmpdir(), "podwire-test-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content);
  }
  return directory;
}

test("version 1 of the record opens whole", () => {
  const record = readRecord(directoryWith({ [RECORD_FILE]: JSON.stringify(sample) }));
  expect(JSON.parse(JSON.stringify(record))).toEqual(sample);
});

const CONFIG = JSON.stringify({ name: "cbr0", plugins: [{ Type: "flannel" }, { type: "portmap" }] }, null, 2);

test.each([
  ["as it ships", CONFIG],
  ["with a byte-order mark and CRLF", `\ufeff${CONFIG.replaceAll("\n", "\r\n")}`],
  ["in UTF-16", Buffer.from(`\ufeff${CONFIG}`, "utf16le")],
])("flannel's config is found %s", (_, content) => {
  const found = findConfig(directoryWith({ "05-broken.conf": "{", "10-flannel.conflist": content }));
  expect(found).toMatchObject({ name: "10-flannel.conflist", network: "cbr0", plugins: ["flannel", "portmap"] });
});

test("a network whose name would lead out of the state directory is not taken for flannel's", () => {
  expect(findConfig(directoryWith({ "10-flannel.conflist": CONFIG.replace("cbr0", "../..") }))).toBeUndefined();
});

test("a damaged record of one pod hides no other", () => {
  const cache = (containerId: string, HostPort: number, networkName = "cbr0") =>
    JSON.stringify({
      containerId,
      ifName: "eth0",
      networkName,
      cniArgs: [
        ["K8S_POD_NAMESPACE", "shop"],
        ["K8S_POD_NAME", "cart"],
      ],
      capabilityArgs: { portMappings: [{ HostPort, ContainerPort: 80, Protocol: "TCP", HostIP: "" }] },
      result: { ips: [{ address: "10.244.1.2/24" }] },
    });
  const cniStateDir = directoryWith({
    "results/cbr0-good-eth0": cache("good", 8080),
    "results/cbr0-port-eth0": cache("port", 0),
    "results/cbr0-cut-eth0": cache("cut", 8080).slice(0, 50),
    "results/cbr0-other-id-eth0": cache("id", 8080, "cbr0-other"),
    "networks/cbr0/10.244.1.2": "good\r\neth0",
    "networks/cbr0/10.244.1.3": "cut",
    "networks/cbr0/10.244.1.4": "../../etc\r\neth0",
    "networks/cbr0/10.244.1.5": "podwire",
  });
  const sandboxes = listSandboxes({ cniStateDir, network: "cbr0" });
  expect(
    sandboxes.map(({ containerId, addresses, cached }) => [containerId, addresses, cached?.ports?.[0].hostPort]),
  ).toEqual([
    ["good", ["10.244.1.2"], 8080],
    ["port", ["10.244.1.2"], undefined],
    ["cut", ["10.244.1.3"], undefined],
  ]);
});
