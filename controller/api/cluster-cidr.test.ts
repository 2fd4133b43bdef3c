import { expect, test } from "vitest";
import { CIDR_SOURCES, readClusterCidrs } from "./cluster-cidr.ts";

const [KUBEADM, KUBE_PROXY] = CIDR_SOURCES;
const read = (source, text) => readClusterCidrs(source, { metadata: { name: "a" }, data: { [source.key]: text } });

test.each([
  ["networking:\n  podSubnet: 10.1.0.0/16,fd00::/56\n", "10.1.0.0/16,fd00::/56"],
  ['\uFEFFnetworking:\r\n\r\n  podSubnet: " FD00::/56, 10.1.0.0/16 "\r\n', "fd00::/56,10.1.0.0/16"],
  ['{"networking": {"podSubnet": "10.1.2.3/16"}}', "10.1.0.0/16"],
  ["networking:\n  podSubnet: 10.1.0.0/16\n  podSubnet: 10.2.0.0/16", "10.2.0.0/16"],
  ["networking:\n  serviceSubnet: 10.96.0.0/12", ""],
  ["# nothing", ""],
  [undefined, ""],
])("kubeadm's %j gives %j", (text, expected) => {
  const { pods } = text ? read(KUBEADM, text) : readClusterCidrs(KUBEADM, { metadata: { name: "a" } });
  expect(String(pods)).toBe(expected);
});

test.each([
  ["broken YAML", "clusterCIDR: [", /config\.conf: .*\]/],
  ["a list", "clusterCIDR: [10.1.0.0/16]", /config\.conf: clusterCIDR/],
  ["a bad range", "clusterCIDR: 10.1.0.0/33", /10\.1\.0\.0\/33/],
  ["everything", "clusterCIDR: 0.0.0.0/0", /pods cannot have addresses/],
  ["two of a family", "clusterCIDR: 10.1.0.0/16,10.2.0.0/16", /one of each family/],
  ["a megabyte", `a: ${"x".repeat(2 ** 20)}`, /limit of 65536 characters/],
  ["deep nesting", "[".repeat(60_000), /config\.conf: /],
  ["many aliases", `a: &a 1\nb: [${"*a,".repeat(200)}]`, /limit of 100 aliases/],
])("kube-proxy's config is refused for %s", (_, text, message) => {
  expect(() => read(KUBE_PROXY, text)).toThrow(message);
});
