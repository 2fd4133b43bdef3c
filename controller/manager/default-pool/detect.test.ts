import { Address, Prefix } from "@podwire/shared/ip";
import { describe, expect, test } from "vitest";
import { readNode } from "../../api/node.ts";
import { configuredText } from "../../api/pool.ts";
import { detectRanges } from "./detect.ts";
import { cutRanges } from "./write.ts";

const NOW = Date.parse("2026-01-01T01:00:00Z");
const prefixes = (text = "") => text.split(",").filter(Boolean).map(Prefix.parse);

function node({ podCidrs = "", addresses = "192.0.2.11", ageS = 3600, taints = undefined }) {
  return readNode({
    metadata: { name: "a", creationTimestamp: new Date(NOW - ageS * 1000).toISOString() },
    spec: { podCIDRs: podCidrs.split(","), taints },
    status: { addresses: addresses.split(",").map((address) => ({ type: "InternalIP", address })) },
  });
}

/** The ranges with their block sizes, or else the kind of answer. */
function detect(specs, { services = "", found = [], unreadable = [], blockSize = {}, ...rest } = {}) {
  const nodes = specs.map(node);
  const detection = detectRanges({
    nodes: new Map(nodes.entries()),
    serviceRanges: prefixes(services),
    stated: { found, unreadable },
    now: NOW,
    waitedMs: 0,
    ...rest,
  });
  if (detection.kind !== "found") return detection.kind;
  const podCidrs = nodes.flatMap((each) => each.podCidrs);
  return configuredText(cutRanges(detection.ranges, blockSize, podCidrs));
}

const stating = (pods: string, services = "") => ({ pods: prefixes(pods), services: prefixes(services), source: "" });

describe("stated ranges", () => {
  test("the first ConfigMap that gives any wins, even before there is a node", () => {
    expect(detect([], { found: [stating("10.1.0.0/16"), stating("10.2.0.0/16")] })).toBe("10.1.0.0/16 in /24");
    const found = [stating(""), stating("10.0.0.0/12")];
    expect(detect([{ podCidrs: "10.2.0.0/24" }], { found })).toBe("10.0.0.0/12 in /24");
  });

  test.each([
    ["10.1.0.0/20", "", "10.1.0.0/20 in /24"],
    ["10.1.0.0/22", "", "10.1.0.0/22 in /26"],
    ["10.1.0.0/22", "10.1.0.0/24", "10.1.0.0/22 in /24"],
    ["10.1.0.0/26", "", "10.1.0.0/26 in /28"],
    ["10.1.0.0/29", "", "10.1.0.0/29 in /29"],
    ["fd00::/64,10.1.0.0/16", "", "fd00::/64 in /72, 10.1.0.0/16 in /24"],
    ["fd00::/104", "fd00::/112", "fd00::/104 in /112"],
  ])("%s with podCIDRs %j is cut to fit", (pods, podCidrs, expected) => {
    expect(detect([{ podCidrs }], { found: [stating(pods)] })).toBe(expected);
  });

  test("blockSize holds for the family that it names", () => {
    const options = { found: [stating("10.1.0.0/16,fd00::/64")], blockSize: { 4: 27 } };
    expect(detect([], options)).toBe("10.1.0.0/16 in /27, fd00::/64 in /72");
  });
});

describe("a guess from podCIDRs", () => {
  test.each([
    [["10.42.0.0/24"], "10.42.0.0/16 in /24"],
    [["10.42.7.0/24", ""], "10.42.0.0/16 in /24"],
    [["10.42.0.0/22"], "10.42.0.0/16 in /24"],
    [["10.42.0.0/26"], "10.42.0.0/18 in /26"],
    [["10.32.0.0/16"], "10.32.0.0/12 in /24"],
    [["10.42.0.0/24", "10.43.5.0/24"], "10.42.0.0/15 in /24"],
    [["10.42.0.0/24", "172.20.0.0/24"], "10.42.0.0/16 in /24, 172.20.0.0/16 in /24"],
    [["10.42.0.0/24,2001:db8:42::/64"], "10.42.0.0/16 in /24, 2001:db8:42::/56 in /64"],
    [["fd00::/120"], "fd00::/112 in /120"],
    [["127.0.0.0/24", "10.42.0.0/24"], "10.42.0.0/16 in /24"],
  ])("%j leaves room for later nodes", (podCidrs, expected) => {
    expect(detect(podCidrs.map((cidrs) => ({ podCidrs: cidrs })))).toBe(expected);
  });

  test("holds no address of a node, a Service or a Network", () => {
    const podCidrs = "10.0.128.0/24";
    expect(detect([{ podCidrs, addresses: "10.0.1.5" }])).toBe("10.0.128.0/17 in /24");
    expect(detect([{ podCidrs }], { services: "10.0.192.0/20" })).toBe("10.0.128.0/18 in /24");
    expect(detect([{ podCidrs }], { found: [stating("", "10.0.192.0/20")] })).toBe("10.0.128.0/18 in /24");
    expect(detect([{ podCidrs }], { apiService: Address.parse("10.0.160.1") })).toBe("10.0.128.0/19 in /24");
    const otherPools = new Map([["podwire-network-1", prefixes("10.0.0.0/24")]]);
    expect(detect([{ podCidrs }], { otherPools })).toBe("10.0.128.0/17 in /24");
  });
});

describe("a cluster that states nothing", () => {
  const [IPV4, IPV6] = ["10.244.0.0/16 in /24", "fd00:10:244::/56 in /64"];

  test.each([
    [["192.0.2.11"], "10.96.0.0/12", IPV4],
    [[""], "", IPV4],
    [["2001:db8::11"], "", IPV6],
    [["2001:db8::11", ""], "fd00:96::/112", IPV6],
    [["192.0.2.11,2001:db8::11"], "10.96.0.0/12", `${IPV4}, ${IPV6}`],
    [["192.0.2.11"], "10.96.0.0/12,fd00:96::/112", `${IPV4}, ${IPV6}`],
    [["192.0.2.11,2001:db8::11", "192.0.2.12"], "10.96.0.0/12", IPV4],
  ])("with nodes at %j and Services in %j gets their families", (nodes, services, expected) => {
    const specs = nodes.map((addresses) => ({ addresses }));
    expect(detect(specs, { services })).toBe(expected);
  });

  test("is given time to register a node and assign its podCIDRs, whatever the clocks say", () => {
    expect(detect([])).toBe("pending");
    expect(detect([{ ageS: 1 }])).toBe("pending");
    expect(detect([{ ageS: 1 }, { ageS: 6 }])).toBe(IPV4);
    expect(detect([{ ageS: -3600 }], { waitedMs: 6000 })).toBe(IPV4);
    const taints = [{ key: "node.cloudprovider.kubernetes.io/uninitialized" }];
    expect(detect([{ ageS: 60, taints }])).toBe("pending");
    expect(detect([{ ageS: 121, taints }])).toBe(IPV4);
  });

  test("is not one whose ConfigMap cannot be read", () => {
    expect(detect([{}], { unreadable: ["forbidden"] })).toBe("unknown");
    expect(detect([{ podCidrs: "10.42.0.0/24" }], { unreadable: ["forbidden"] })).toBe("10.42.0.0/16 in /24");
  });
});
