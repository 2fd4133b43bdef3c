import { expect, test } from "vitest";
import { eventually, testScope } from "../../support/index.ts";
import { startNetworkLab } from "../networks/lab.ts";
import { podwireJson } from "./operator.ts";

test("status, whois and doctor cover a pod's extra interface", async () => {
  const lab = await startNetworkLab(testScope());
  const { a, b } = lab;
  const pool = `podwire-network-${await lab.create("storage", { type: "routed", pool: { ipv4: "172.30.0.0/24" } })}`;
  const pod = await lab.join(a, "db", "storage");
  const [address] = pod.extra;
  const extra = { address, use: "pod", pool, network: "storage", node: "a", pod: "default/db", ifname: "net1" };

  expect((await podwireJson(a, "whois", address)).matches).toMatchObject([extra]);
  expect((await podwireJson(a, "whois", "db")).matches).toMatchObject([{ ifname: "eth0" }, extra, { ifname: "eth0" }]);
  expect((await podwireJson(b, "whois", address)).matches).toMatchObject([{ network: "storage", node: "a" }]);
  expect((await podwireJson(b, "whois", "storage")).matches).toMatchObject([{ use: "pool" }, { use: "block" }]);
  await eventually(async () => {
    expect(await podwireJson(a, "status")).toMatchObject({
      networks: [{ name: "storage", type: "routed", pool, ready: true, attachments: 1 }],
      blocks: expect.arrayContaining([expect.objectContaining({ pool, addresses: { used: "1", total: "29" } })]),
      problems: [],
    });
  }, 30_000);
  expect(await podwireJson(a, "doctor")).toMatchObject({ exitCode: 0, findings: [] });

  await a.agent().stop();
  await a.namespace.ip(`link delete ${pool.replace("podwire-network-", "pw-vx")}`);
  await a.namespace.run(["nft", "delete table inet podwire-networks"]);
  expect((await podwireJson(a, "doctor")).findings).toMatchObject([
    { check: "agent" },
    { problem: expect.stringMatching(/^missing: link pw-vx\d+ of Network storage, table inet podwire-networks/) },
  ]);

  await pod.del();
  expect((await podwireJson(a, "whois", address, "--history")).matches).toMatchObject([
    { pod: "default/db", network: "storage", until: expect.any(String) },
  ]);

  await lab.apply("clash", { type: "routed", pool: { ipv4: "10.244.128.0/24" } });
  await lab.apply("outside", {
    type: "bridged",
    pool: { ipv4: "172.31.0.0/24" },
    port: { node: "b", interface: "absent" },
  });
  await eventually(async () => {
    expect((await podwireJson(a, "status")).problems).toEqual(
      expect.arrayContaining([
        { kind: "Network", name: "clash", reason: "NotReady", message: expect.stringContaining("overlaps") },
        { kind: "Node", name: "b", reason: "NetworkFailing", message: expect.stringContaining("absent") },
      ]),
    );
  }, 30_000);
  expect((await podwireJson(b, "doctor")).findings).toMatchObject([{ check: "networks" }]);
});
