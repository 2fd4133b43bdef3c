// Beside the real network managers and firewalls of Debian 12. Each remedy is taken from what podwire says.
import { beforeAll, expect, test } from "vitest";
import { suiteScope, testScope } from "../support/index.ts";
import { patiently } from "./harness/patience.ts";
import { serverRoot } from "./harness/roots.ts";
import { expectRoute, expectTraffic, fetchFrom, reaches, type Site, startSite } from "./harness/site.ts";
import { GATEWAYS, WORKER, WORKER_ADDRESSES } from "./harness/worker.ts";

const root = await serverRoot("bookworm");
const scope = suiteScope();
let site: Site;

beforeAll(async () => {
  site = await startSite(scope, root);
  await expectTraffic(site);
});

const [IPV4, IPV6] = [`${WORKER_ADDRESSES[0]}/24`, `${WORKER_ADDRESSES[1]}/64`];

const NETWORKD = `[Match]
Name=eth0
[Network]
Address=${IPV4}
Address=${IPV6}
${GATEWAYS.map((gateway) => `Gateway=${gateway}`).join("\n")}
IPv6AcceptRA=no
`;

const afterTest = (script: string) => testScope().defer(() => site.worker.run(script));

async function whileAgentIsAway<T>(work: () => Promise<T>): Promise<T> {
  const pid = await site.worker.run("pgrep -f '^/usr/bin/podwire agent'");
  await site.worker.run(`kill -STOP ${pid}`);
  return work().finally(() => site.worker.run(`kill -CONT ${pid}`));
}

async function remedyOf(check: string, problem: RegExp): Promise<string> {
  const findings = await site.worker.doctor();
  expect(findings).toContainEqual({ check, problem: expect.stringMatching(problem), remedy: expect.any(String) });
  return findings.find((finding) => problem.test(finding.problem)).remedy;
}

/** Follows a remedy of the form "put A and B under [SECTION] in FILE, and COMMAND". */
async function editAsTold(remedy: string): Promise<void> {
  const [, settings, section, file, command] = /^put (.+) under (\S+) in (\S+), and (.+)$/.exec(remedy);
  afterTest(`rm ${file}`);
  await site.worker.write(file, [section, ...settings.split(" and "), ""].join("\n"));
  await site.worker.run(command.replace(/^restart /, "systemctl restart ").replace(/^run /, ""));
}

/** Moves the worker's traffic into the tunnel until the test ends. */
async function useTunnel(): Promise<void> {
  const annotate = (change: string) => site.cluster.kubectl(["annotate", "node", WORKER, change]);
  await annotate("podwire.io/mode=vxlan");
  testScope().defer(async () => {
    await annotate("podwire.io/mode-");
    await expectRoute(site, "eth0");
  });
  await expectRoute(site, /^pw/);
}

test("systemd-networkd deletes podwire's routes as it restarts, until doctor's remedy is applied", async () => {
  const { worker, far, near } = site;
  afterTest("systemctl stop systemd-networkd.socket systemd-networkd; rm -r /etc/systemd/network/* /run/systemd/netif");
  await worker.write("/etc/systemd/network/eth0.network", NETWORKD);
  const restart = () =>
    worker.run("systemctl restart systemd-networkd; /lib/systemd/systemd-networkd-wait-online -i eth0; sleep 2");
  await restart();
  await expectTraffic(site);

  await whileAgentIsAway(async () => {
    await restart();
    await expect(fetchFrom(far, near.addresses[0])).rejects.toThrow();
  });
  await reaches(far, near.addresses, { as: far });

  await editAsTold(await remedyOf("network-managers", /^systemd-networkd deletes/));
  await editAsTold(await remedyOf("network-managers", /^systemd-networkd may remove the address of eth0/));
  await whileAgentIsAway(async () => {
    await restart();
    for (const address of near.addresses) await fetchFrom(far, address);
  });
  expect(await worker.doctor()).toEqual([]);
});

test("NetworkManager takes podwire's tunnel for its own, until doctor's remedy is applied", async () => {
  const { worker } = site;
  afterTest(`
    systemctl stop NetworkManager
    rm -r /etc/NetworkManager/system-connections/* /run/NetworkManager
    mv /etc/network/interfaces.off /etc/network/interfaces`);
  await useTunnel();
  await worker.run(`
    mv /etc/network/interfaces /etc/network/interfaces.off
    systemctl start NetworkManager
    nmcli connection add type ethernet con-name uplink ifname eth0 \\
      ip4 ${IPV4} gw4 ${GATEWAYS[0]} ip6 ${IPV6} gw6 ${GATEWAYS[1]}
    nmcli connection up uplink`);
  await expectTraffic(site);
  const managed = () => worker.run("nmcli --terse --fields DEVICE,STATE device | grep ^pw | sed /:unmanaged$/d");
  expect(await managed()).not.toBe("");

  await editAsTold(await remedyOf("network-managers", /^NetworkManager/));

  await patiently(async () => expect(await managed()).toBe(""));
  await worker.run("systemctl restart NetworkManager; nmcli connection up uplink");
  await expectTraffic(site);
  expect(await worker.doctor()).toEqual([]);
});

test.for([
  { name: "firewalld", start: "systemctl start firewalld; firewall-cmd --state", stop: "systemctl stop firewalld" },
  { name: "ufw", start: "ufw --force enable", stop: "ufw disable" },
])("$name cuts pods off, is named, and its remedy lets them talk on either path", async ({ name, start, stop }) => {
  const { cluster, worker, far, near } = site;
  afterTest(stop);
  await worker.run(start);
  await expect(fetchFrom(near, far.addresses[0])).rejects.toThrow();

  const remedy = await remedyOf("firewalls", /drops pods' packets/);
  expect(remedy).toMatch(name === "ufw" ? /^run ufw / : /^run firewall-cmd /);
  await patiently(async () => {
    expect(await cluster.kubectl(["events", "--types=Warning", `--for=node/${WORKER}`])).toContain(remedy);
  });
  await worker.run(remedy.replace(/^run /, ""));

  // The remedy must outlast the firewall's own restart, as it must a reboot.
  await worker.run(`${stop}; ${start}`);
  await expectRoute(site, "eth0");
  await expectTraffic(site);
  expect(await worker.doctor()).toEqual([]);
  await useTunnel();
  await expectTraffic(site);
  expect(await worker.doctor()).toEqual([]);
});
