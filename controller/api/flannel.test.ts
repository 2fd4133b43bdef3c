import { expect, test } from "vitest";
import { FLANNEL_PREFIX, flannelAnnotations } from "./flannel.ts";
import { isFlannels, readNode } from "./node.ts";

const prefixed = (values: Record<string, string>) =>
  Object.fromEntries(Object.entries(values).map(([key, value]) => [FLANNEL_PREFIX + key, value]));
const nodeWith = (annotations: Record<string, string>) => readNode({ metadata: { name: "a", annotations } });

const PUBLISHED = prefixed({
  "kube-subnet-manager": "true",
  "backend-type": "vxlan",
  "public-ip": "192.0.2.11",
  "backend-data": '{"VNI":1,"VtepMAC":"1e:f0:03:94:0b:46"}',
  "public-ipv6": "2001:db8::11",
  "backend-v6-data": '{"VNI":1,"VtepMAC":"2a:10:d4:51:fc:51"}',
});

test("what flanneld publishes is written back to the byte", () => {
  expect(flannelAnnotations(nodeWith(PUBLISHED).flannel)).toEqual(PUBLISHED);
});

test.each(["{", '{"VtepMAC":"none"}', `{"VNI":1${" ".repeat(5000)}}`])(
  "backend data that cannot be read is one node's problem: %#",
  (data) => {
    const { flannel, problems } = nodeWith({ ...PUBLISHED, ...prefixed({ "backend-data": data }) });
    expect({ flannel, problems }).toEqual({ flannel: undefined, problems: [expect.stringContaining(FLANNEL_PREFIX)] });
  },
);

test("annotations that flannel has left count only until the agent reports", () => {
  const report = { version: 1, addresses: [], mode: "auto", blocks: [], want: [], released: [] };
  expect(isFlannels(nodeWith(PUBLISHED))).toBe(true);
  expect(isFlannels(nodeWith({ ...PUBLISHED, "podwire.io/report": JSON.stringify(report) }))).toBe(false);
});
