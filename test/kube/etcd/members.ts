import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { type Daemon, eventually, type Namespace, run, type Scope, start } from "../../support/index.ts";
import { tools } from "../harness/tools.ts";

/** A CA, and one certificate of its own for each name, good for a server at `host` and for a client. */
export async function issueCertificates(scope: Scope, host: string, ...names: string[]) {
  const dir = scope.tempDir();
  const request = (name: string, ...more: string[]) =>
    run(
      `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -keyout ${name}.key -out ${name}.crt`
        .split(" ")
        .concat(more),
      { cwd: dir },
    );
  await request("ca");
  const extensions = [
    `subjectAltName=IP:${host}`,
    "extendedKeyUsage=serverAuth,clientAuth",
    "basicConstraints=CA:FALSE",
  ];
  for (const name of names) {
    await request(name, "-CA", "ca.crt", "-CAkey", "ca.key", ...extensions.flatMap((line) => ["-addext", line]));
  }
  return (name: string) => ({
    etcdCa: join(dir, "ca.crt"),
    etcdCert: join(dir, `${name}.crt`),
    etcdKey: join(dir, `${name}.key`),
  });
}

/** A real etcd that demands client certificates, on loopback or at `host` in a namespace. */
export async function startEtcd(scope: Scope, size: number, where?: { namespace: Namespace; host: string }) {
  const host = where?.host ?? "127.0.0.1";
  const enter = (command: string[]) => where?.namespace.enter(command) ?? command;
  const program = join(await tools("kubernetes"), "server");
  const filesOf = await issueCertificates(scope, host, "server", "client");
  const [own, options] = [filesOf("server"), filesOf("client")];
  const ports = await freePorts(2 * size);
  const peerUrl = (index: number) => `http://127.0.0.1:${ports[size + index]}`;

  const members = ports.slice(0, size).map((port, index) => {
    const url = `https://${host}:${port}`;
    let data = scope.tempDir();
    let daemon: Daemon;
    const member = {
      url,
      start() {
        const cluster = Array.from({ length: size }, (_, other) => `m${other}=${peerUrl(other)}`);
        const flags = [
          ...[`--name=m${index}`, `--data-dir=${data}`, "--unsafe-no-fsync", "--log-level=error"],
          ...[`--listen-client-urls=${url}`, `--advertise-client-urls=${url}`, `--initial-cluster=${cluster}`],
          ...[`--listen-peer-urls=${peerUrl(index)}`, `--initial-advertise-peer-urls=${peerUrl(index)}`],
          ...[`--cert-file=${own.etcdCert}`, `--key-file=${own.etcdKey}`, `--trusted-ca-file=${own.etcdCa}`],
          "--client-cert-auth",
        ];
        daemon = start(scope, enter([program, ...flags]));
        scope.defer(member.kill);
      },
      kill: () => daemon.stop("SIGKILL"),
      loseData() {
        data = scope.tempDir();
      },
      /** Calls the gateway without podwire's client. */
      async ask(path: string, body = {}) {
        const tls = ["--cacert", options.etcdCa, "--cert", options.etcdCert, "--key", options.etcdKey];
        const curl = ["curl", "-sS", "--fail-with-body", "--noproxy", "*", "--max-time", "5", ...tls];
        return JSON.parse(await run(enter([...curl, "-d", JSON.stringify(body), `${url}/v3/${path}`])));
      },
      ready: () => eventually(() => member.ask("kv/range", { key: "AA==" }), 60_000),
    };
    member.start();
    return member;
  });
  await Promise.all(members.map((member) => member.ready()));

  return {
    members,
    store: `etcd:${members.map(({ url }) => url)}`,
    options,
    leader: () =>
      eventually(async () => {
        const statuses = await Promise.all(members.map((member) => member.ask("maintenance/status")));
        return members[statuses.findIndex(({ header, leader }) => header.member_id === leader)] ?? false;
      }),
  };
}

export type Etcd = Awaited<ReturnType<typeof startEtcd>>;

async function freePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}
