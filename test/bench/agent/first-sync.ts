import { join } from "node:path";
import { DAEMONS } from "../../../scripts/build/flags.ts";
import { Namespace } from "../../support/namespace.ts";
import { Scope } from "../../support/scope.ts";
import { interleave, timed } from "../run/measure.ts";

const ROUNDS = 5;

/** Milliseconds to wire `peers` peers into an empty namespace: by the agent's code, and by iproute2. */
export async function firstSync(outer: Scope, peers: number) {
  const directory = outer.tempDir();
  async function onNewNode(measure: (node: Namespace) => Promise<number>): Promise<number> {
    const scope = new Scope();
    outer.defer(() => scope.close());
    const node = await Namespace.create(scope, "node");
    await node.ip(
      "link add eth0 up type veth",
      "link set veth0 up",
      "address add 192.0.2.11/24 dev eth0",
      "address add 2001:db8::11/64 dev eth0 nodad",
    );
    const ms = await measure(node);
    // Here, so that the kernel does not tear the entries down during the next sample.
    await node.ip("link delete pw-vxlan");
    await scope.close();
    return ms;
  }
  const worker = [
    process.execPath,
    ...(DAEMONS.get("agent") ?? []),
    join(import.meta.dirname, "sync-worker.ts"),
    String(peers),
    directory,
  ];
  const agent = () => onNewNode(async (node) => Number(await node.run(worker)));
  const batch = () =>
    onNewNode(async (node) => {
      await node.ip("link add pw-vxlan up type vxlan id 1 local 192.0.2.11 dstport 4789 nolearning");
      return timed(async () => {
        for (const tool of ["bridge", "ip"]) await node.run([tool, "-batch", join(directory, tool)]);
      });
    });
  // This also writes the batch files.
  await agent();
  return interleave(ROUNDS, { agent, batch }, { warmUp: 0 });
}
