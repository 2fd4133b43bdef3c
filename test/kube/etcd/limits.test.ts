// The largest object that the etcd store holds, written and read by podwire under caps.
import { beforeAll, expect, test } from "vitest";
import { cap, capped } from "../../support/caps.ts";
import { eventually, Namespace, PODWIRE, suiteScope } from "../../support/index.ts";
import { tools } from "../harness/tools.ts";
import { type Etcd, startEtcd } from "./members.ts";

await tools("kubernetes");

const MIB = 2 ** 20;
const CAPS = { seconds: 15, mebibytes: 1024 };
const scope = suiteScope();
let host: Namespace;
let etcd: Etcd;
let env: Record<string, string>;

const podwire = (line: string, input?: string) =>
  host.attempt(capped([PODWIRE, ...line.split(" ")], CAPS), { env, input });

function apply(kind: string, name: string, padding: number, spec?: object) {
  const apiVersion = spec ? "podwire.io/v1alpha1" : "v1";
  const metadata = { name, annotations: { note: "x".repeat(padding) } };
  return podwire("apply -f -", JSON.stringify({ apiVersion, kind, metadata, spec }));
}

async function storedBytes(key: string): Promise<number> {
  const { kvs } = await etcd.members[0].ask("kv/range", { key: btoa(`/podwire/v1/${key}/`) });
  return Buffer.byteLength(kvs[0].value, "base64");
}

beforeAll(async () => {
  host = await Namespace.create(scope);
  etcd = await startEtcd(scope, 1, { namespace: host, host: "127.0.0.1" });
  const { etcdCa, etcdCert, etcdKey } = etcd.options;
  env = { PODWIRE_STORE: etcd.store, PODWIRE_ETCD_CA: etcdCa, PODWIRE_ETCD_CERT: etcdCert, PODWIRE_ETCD_KEY: etcdKey };
});

test("an object of 1 MiB is stored and read back, and one byte more is refused", async () => {
  // The store adds a uid and a time, so the file is within its own limit either way.
  await apply("Namespace", "large", 0);
  const room = MIB - (await storedBytes("namespaces/large"));
  expect(await apply("Namespace", "large", room)).toMatchObject({ exitCode: 0, stdout: "namespace/large configured" });
  expect(await storedBytes("namespaces/large")).toBe(MIB);

  const beyond = await apply("Namespace", "large", room + 1);
  expect(beyond).toMatchObject({
    exitCode: 3,
    stderr: expect.stringContaining("large is larger than the limit of 1 MiB"),
  });
  const { items } = JSON.parse((await podwire("get namespaces -o json")).stdout);
  expect(items.map(({ metadata }) => metadata.annotations.note.length)).toEqual([room]);
});

test("a controller hears of a pool that has no room for its status, says so, and serves the others", async () => {
  const controller = host.start([PODWIRE, "controller"], { env });
  await cap(controller, CAPS);
  const accepted = (name: string) =>
    eventually(
      async () => JSON.parse((await podwire(`get pool ${name} -o json`)).stdout).status.cidrs.length > 0,
      30_000,
    );
  const specOf = (i: number) => ({ ipv4: { cidrs: [`10.${i}.0.0/16`] } });
  await accepted("default");

  await apply("AddressPool", "roomy", MIB - 4096, specOf(1));
  await accepted("roomy");
  // This leaves room for the rest of the object, and too little for a status.
  expect(await apply("AddressPool", "tight", MIB - 400, specOf(2))).toMatchObject({ exitCode: 0 });
  await eventually(() => expect(controller.log()).toMatch(/tight is larger than the limit of 1 MiB/), 30_000);
  await apply("AddressPool", "small", 0, specOf(3));
  await accepted("small");
});
