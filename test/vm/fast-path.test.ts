// The fast path on stock kernels, from the release image, with the capabilities that the manifests give.
import { expect, test } from "vitest";
import { runAsInit } from "./harness/init.ts";
import { shellRoot } from "./harness/roots.ts";

const SCRIPT = `
until_ok() { for try in $(busybox seq 100); do "$@" >/dev/null 2>&1 && break; sleep 1; done; }
hits() { busybox wget -qO- http://127.0.0.1:9277/metrics | busybox sed -n 's/^podwire_fast_path_hits_total //p'; }
is_attached() { [ "$(tc qdisc show | busybox grep -c clsact)" = 3 ]; }

ip link set lo up
for name in outside client server; do ip netns add $name; done
ip link add eth0 up type veth peer name eth0 netns outside
ip -n outside link set eth0 up
for address in 192.0.2.1/24 "2001:db8::1/64 nodad"; do ip -n outside address add $address dev eth0; done
for address in 192.0.2.2/24 "2001:db8::2/64 nodad"; do ip address add $address dev eth0; done
ip route add default via 192.0.2.1
ip route add default via 2001:db8::1

podwire controller --store=dir:/store --listen=127.0.0.1:9278 --cluster-cidr=10.244.0.0/16,fd00:10:244::/56 &
# NET_ADMIN, PERFMON and BPF. Before Linux 5.11, maps count as locked memory.
(ulimit -l 16384; exec setpriv --bounding-set=-all,+cap_12,+cap_38,+cap_39 podwire agent --store=dir:/store --node-name=a --fast-path=true) &
until_ok test -e /etc/cni/net.d/10-podwire.conflist
add() {
  echo '{"cniVersion":"1.1.0","name":"podwire","type":"podwire","mtu":1450,"runtimeConfig":'$2'}' |
    CNI_COMMAND=ADD CNI_CONTAINERID=$1 CNI_NETNS=/run/netns/$1 CNI_IFNAME=eth0 /opt/cni/bin/podwire
}
add client '{}'
add server '{"portMappings":[{"hostPort":8080,"containerPort":80,"protocol":"tcp"}]}'
until_ok is_attached

mkdir /www
head -c 4000000 /dev/urandom >/www/file
ip netns exec server busybox httpd -p 80 -h /www
of_server() { ip -n server -o $1 address show eth0 scope global | busybox awk '{ sub("/.*", "", $4); print $4 }'; }
fetch() {
  before=$(hits)
  ip netns exec $1 busybox wget -qO- "http://$2/file" | busybox cmp - /www/file && echo "fetched: $2 $(($(hits) - before))"
}
quiet
fetch client $(of_server -4)
fetch client [$(of_server -6)]
fetch outside 192.0.2.2:8080
fetch outside [2001:db8::2]:8080
podwire status --store=dir:/store
`;

test.for([
  { name: "Linux 5.10", root: await shellRoot("bullseye", "amd64"), system: /^system: x86_64 5\.10\./m },
  { name: "Linux 6.1", root: await shellRoot("bookworm", "amd64"), system: /^system: x86_64 6\.1\./m },
  { name: "Linux 6.12", root: await shellRoot("trixie", "amd64"), system: /^system: x86_64 6\.12\./m },
  { name: "arm64", root: await shellRoot("bookworm", "arm64"), system: /^system: aarch64 /m },
])("it carries both families, plain and through NAT, on $name", async ({ root, system }) => {
  const output = await runAsInit(root, SCRIPT);
  expect(output).toMatch(system);
  const hits = Array.from(output.matchAll(/^fetched: \S+ (\d+)/gm), ([, count]) => Number(count) > 10);
  expect(hits, output).toEqual([true, true, true, true]);
});
