// Beside rules and links as kube-proxy makes them in each of its modes.
import { Address } from "@podwire/shared/ip";
import { unless } from "@podwire/shared/system/libc";
import { beforeAll, describe, expect, test } from "vitest";
import { sendDatagram } from "../../../controller/agent/kernel/udp.ts";
import { NETWORK_POLICIES } from "../../../controller/api/policy/network-policy.ts";
import { within } from "../../../controller/cli/demo/sockets.ts";
import { addTable, ECHO_PORT, eventually, listenUdp, nft, probe, suiteScope, testScope } from "../../support/index.ts";
import { dropPodAddresses } from "../../support/switch.ts";
import { addEchoPod, type Lab, reaches, startLab } from "../cluster/lab.ts";
import { joinAll, type Member } from "../paths/lab.ts";
import { putPolicy, remove } from "../policy/objects.ts";

const scope = suiteScope();
let lab: Lab;
let a: Member, b: Member;

beforeAll(async () => {
  lab = await startLab(scope);
  await dropPodAddresses(scope, lab.router);
  [a, b] = await joinAll(lab, "a", "b");
  const portMappings = [{ hostPort: 443, containerPort: ECHO_PORT, protocol: "tcp" }];
  await addEchoPod(a, "ingress", { runtimeConfig: { portMappings } });
});

/** This kernel has no dummy links, so a bridge stands in. */
async function addIpvsLink(...addresses: string[]) {
  await a.namespace.ip(
    "link add kube-ipvs0 type bridge",
    ...addresses.map((ip) => `address add ${ip} dev kube-ipvs0 nodad`),
  );
  testScope().defer(() => a.namespace.ip("link delete kube-ipvs0"));
}

describe.for([
  { name: "IPv4", family: 0, ip: "ip", vip: "192.168.1.200" },
  { name: "IPv6", family: 1, ip: "ip6", vip: "fd00:1::200" },
])("$name", ({ family, ip, vip }) => {
  async function holdVip() {
    await a.namespace.ip(`address add ${vip} dev eth0${family ? " nodad preferred_lft 0" : ""}`);
    testScope().defer(() => a.namespace.ip(`address delete ${vip}/${family ? 128 : 32} dev eth0`));
    // With no Service, the hostPort has it.
    await reaches(lab.outside.namespace, vip, lab.outside.addresses[family], { port: 443 });
  }

  test.for(["nft", "iptables-nft", "iptables-legacy"])(
    "a Service of %s rules has its address's port, though a hostPort's table is newer",
    async (tool) => {
      await holdVip();
      // Nothing listens there, so the Service refuses and the hostPort would answer.
      const backend = `${family ? `[${a.pod.addresses[1]}]` : a.pod.addresses[0]}:9`;
      if (tool === "nft") {
        const chain = (hook: string) =>
          `chain ${hook} { type nat hook ${hook} priority -100; ${ip} daddr ${vip} tcp dport 443 dnat ${ip} to ${backend}; }`;
        await addTable(testScope(), a.namespace, `${chain("prerouting")}\n${chain("output")}`);
      }
      for (const chain of tool === "nft" ? [] : ["PREROUTING", "OUTPUT"]) {
        const rule = `${chain} -d ${vip} -p tcp --dport 443 -j DNAT --to-destination ${backend}`.split(" ");
        const edit = (verb: string) => a.namespace.run([tool.replace("ip", ip), "-t", "nat", verb, ...rule]);
        await edit("-A");
        testScope().defer(() => edit("-D"));
      }
      await nft(a.namespace, "delete table inet podwire");
      await reaches(lab.outside.namespace, a.addresses[family], lab.outside.addresses[family], { port: 443 });
      for (const from of [lab.outside.namespace, a.namespace]) {
        await expect(probe(from, "tcp", vip, { port: 443 })).rejects.toThrow(/ECONNREFUSED/);
      }
    },
  );

  test("in IPVS mode a Service's address is left to the host, and the node's own keeps its hostPort", async () => {
    await holdVip();
    await addIpvsLink(vip, a.addresses[family]);
    await eventually(() =>
      expect(probe(lab.outside.namespace, "tcp", vip, { port: 443 })).rejects.toThrow(/ECONNREFUSED/),
    );
    await reaches(lab.outside.namespace, a.addresses[family], lab.outside.addresses[family], { port: 443 });
  });

  test("in IPVS mode, what the host sends on from a pod to another node takes the tunnel", async () => {
    await addIpvsLink();
    const heard = listenUdp(b.namespace, 6443, testScope());
    const [from, to] = [a.pod.addresses[family], b.addresses[family]].map((text) => Address.parse(text));
    // IPVS, which this kernel lacks, hands a translated packet to the output hook with its pod's address, as this does.
    await eventually(async () => {
      within(a.namespace.path, () => sendDatagram(to, 6443, Buffer.from("hello"), { from, transparent: true }));
      expect(heard).toContain(`${from} hello`);
    });
  });

  test("once IPVS appears, policy judges what the host sends on from a pod, and still admits the host's own", async () => {
    await putPolicy(lab.store, "default", "deny", {});
    testScope().defer(() => remove(lab.store, NETWORK_POLICIES, "default", "deny"));
    const denied = () => a.namespace.run("nft list chain inet podwire-policy ingress_denied".split(" "));
    const before = await eventually(denied);
    await addIpvsLink();
    const [from, to] = [b, a].map(({ pod }) => Address.parse(pod.addresses[family]));
    await eventually(async () => {
      // The sender is told of the drop.
      const send = () => sendDatagram(to, 9, Buffer.from("x"), { from, transparent: true });
      within(a.namespace.path, () => unless(["EPERM"], send));
      expect(await denied()).not.toBe(before);
    });
    await probe(a.namespace, "tcp", String(to));
  });
});
