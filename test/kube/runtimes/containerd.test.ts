import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { askEcho, startEcho } from "../../../controller/cli/demo/echo.ts";
import { NOTHING, startNode } from "../../lab/plugin/node.ts";
import { ECHO_PORT, PODWIRE } from "../../support/index.ts";
import { tools } from "../harness/tools.ts";
import { startContainerd } from "./containerd.ts";

const PROGRAMS = { "the system's containerd": [], "containerd 2": [await tools("containerd")] };

describe.each(Object.keys(PROGRAMS))("%s", (which) => {
  test("starts and stops sandboxes with podwire as its only plugin, and passes on a refusal", async () => {
    const node = await startNode();
    const capabilities = { portMappings: true, bandwidth: true, "io.kubernetes.cri.pod-annotations": true };
    const { cniVersion: _, name, ...plugin } = node.config;
    const versions = { cniVersion: "1.0.0", cniVersions: ["1.0.0", "1.1.0"] };
    const conflist = { ...versions, name, plugins: [{ ...plugin, capabilities }] };
    const plugins = { podwire: PODWIRE, loopback: PODWIRE };
    const { cri, file } = await startContainerd(node.host, { conflist, plugins }, PROGRAMS[which]);

    const annotations = { "podwire.io/ip": "10.244.1.77", "kubernetes.io/ingress-bandwidth": "10M" };
    const web = await cri.run({ name: "web", annotations, port: { host: 8080, container: 80 } });
    const [record] = node.allocations();
    expect(JSON.parse(readFileSync(`${node.store}/${record}`, "utf8"))).toMatchObject({
      containerId: web,
      pod: { namespace: "default", name: "web", uid: "uid-web" },
      ports: [{ protocol: "tcp", hostPort: 8080, containerPort: 80 }],
    });
    const queues = await node.host.run(["tc", "-json", "qdisc", "show", "dev", record.split("@")[0]]);
    expect(JSON.parse(queues)).toMatchObject([{ kind: "tbf", options: { rate: 1e7 / 8 } }]);

    const client = await cri.run({ name: "client" });
    const [to, from] = [await cri.status(web), await cri.status(client)];
    expect(to.addresses).toEqual(["10.244.1.77", "fd00:10:244:1::2"]);
    // /var/run is a link to /run, which from outside the machine would lead to ours.
    const [server, caller] = [to, from].map(({ netns }) => file(netns.replace(/^\/var/, "")));
    const echo = await startEcho(server, ECHO_PORT);
    node.scope.defer(echo.close);
    const ask = (netns, address) => askEcho(netns, { protocol: "tcp", address, port: ECHO_PORT, timeoutMs: 5000 });
    for (const i of [0, 1]) expect(await ask(caller, to.addresses[i])).toBe(from.addresses[i]);
    expect(await ask(server, "127.0.0.1")).toBe("127.0.0.1");

    await expect(cri.run({ name: "conflicting", annotations })).rejects.toThrow("10.244.1.77 is taken");
    expect(node.allocations()).toHaveLength(2);

    // The echo server keeps its namespace alive, so only DEL can have removed that veth.
    for (const id of [web, client]) await cri.remove(id);
    expect(await node.holdings()).toEqual(NOTHING);
  });
});
