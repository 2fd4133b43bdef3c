import { decodeText } from "@podwire/shared/system/text";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readRanges, readRoutes } from "../addresses/ipam-config.ts";
import { readMtu, readNetwork, readSubnets, refuseForeignKeys } from "./config.ts";
import { readArguments, readAttachment } from "./environment.ts";
import { CniError, errorObject } from "./errors.ts";
import { decodeInput } from "./input.ts";
import { formatResult, readDns, readPreviousResult } from "./result.ts";
import { readAddressRequest, readBandwidth, readPortMappings } from "./runtime-config.ts";

const CONFIG = {
  name: "pods",
  stateDir: "/var/lib/podwire",
  subnets: ["10.244.1.0/24", "fd00::/64"],
  mtu: 1500,
  dns: { nameservers: ["192.0.2.53"] },
  prevResult: { interfaces: [{ name: "a" }], ips: [{ address: "192.0.2.9/24" }], routes: [{ dst: "::/0" }] },
  ipam: {
    ranges: [[{ subnet: "10.0.0.0/24", rangeStart: "10.0.0.9", rangeEnd: "10.0.0.99", gateway: "10.0.0.1" }]],
    routes: [{ dst: "0.0.0.0/0", gw: "10.0.0.1" }],
  },
  runtimeConfig: {
    ips: ["10.244.1.9/24"],
    portMappings: [{ HostPort: 8080, ContainerPort: 80, Protocol: "tcp", HostIP: "" }],
    bandwidth: { IngressRate: 1e7, IngressBurst: 4294967295, EgressRate: 0, EgressBurst: 0 },
    "io.kubernetes.cri.pod-annotations": { "podwire.io/ip": "10.244.1.9", "podwire.io/sticky": "true" },
  },
};

const READERS = [
  (input) => readNetwork(input, input),
  (input) => readMtu(input, readSubnets(input)),
  (input) => readAddressRequest(input, new Map()),
  (input) => formatResult("1.1.0", { interfaces: [], ips: [], routes: [] }, readPreviousResult(input), readDns(input)),
  readPortMappings,
  readBandwidth,
  readRanges,
  readRoutes,
  refuseForeignKeys,
];

/** Whether `read` gave a value. Its only other choice is a short error that was meant. */
function accepts(read): boolean {
  try {
    read();
    return true;
  } catch (error) {
    if (!(error instanceof CniError)) throw error;
    expect(error.message.length).toBeLessThan(400);
    return false;
  }
}

const pathsOf = (value): string[][] =>
  typeof value === "object"
    ? Object.entries(value).flatMap(([key, inner]) => [[key], ...pathsOf(inner).map((path) => [key, ...path])])
    : [];

test("any value in any place of a config gives a value or a clear error", () => {
  for (const read of READERS) read(CONFIG);
  const edges = ["0.0.0.0/0", "::/0", "255.255.255.252/30", "255.255.255.255", "::ffff:1.2.3.4", "fe80::1%a", "::"];
  const value = fc.oneof(fc.jsonValue(), fc.constantFrom(...edges, "9".repeat(5000), 2 ** 64, -1, 0.5));
  let refused = 0;
  const property = fc.property(fc.constantFrom(...pathsOf(CONFIG)), value, (path, replacement) => {
    const config = structuredClone(CONFIG);
    path.slice(0, -1).reduce((inner, key) => inner[key], config)[path.at(-1)] = replacement;
    const input = decodeInput(JSON.stringify(config));
    refused += READERS.filter((read) => !accepts(() => read(input))).length;
  });
  fc.assert(property, { seed: 1, numRuns: 3000 });
  expect(refused).toBeGreaterThan(1000);
});

test("any bytes, and any environment, give a value or a clear error", () => {
  const text = fc.string({ unit: "binary" });
  const property = fc.property(fc.uint8Array(), text, text, (bytes, first, second) => {
    expect(accepts(() => decodeInput(decodeText(Buffer.from([...bytes, 0x7b]))))).toBe(false);
    accepts(() => readAttachment({ CNI_CONTAINERID: first, CNI_IFNAME: second }));
    accepts(() => readAddressRequest({}, readArguments({ CNI_ARGS: `IP=${first};${second}` })));
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

test("a failed DEL is not worded as containerd words a success", () => {
  const error = Object.assign(new Error("ENOENT: no such file or directory; not found"), { code: "ENOENT" });
  expect(errorObject(error, "1.0.0", "DEL")).toMatchObject({ code: 5, msg: "ENOENT: missing; missing" });
});
