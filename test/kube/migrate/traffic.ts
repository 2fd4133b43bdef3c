// Connections that last through a migration: on each path a busy one, an idle one, and numbered datagrams.
import { once } from "node:events";
import { connectTcp } from "../../../controller/cli/demo/sockets.ts";
import { ECHO_PORT, eventually, probe, startFlow } from "../../support/index.ts";
import { awaitPath, type Path } from "../upgrade/traffic.ts";

export type { Path };

export async function holdConnections(paths: Path[], intervalMs = 30) {
  const held = await Promise.all(
    paths.map(async (path, index) => {
      const { from, to, port = ECHO_PORT } = path;
      await awaitPath(path);
      const idle = connectTcp(from.path, to, port).on("error", () => {});
      from.scope.defer(() => idle.destroy());
      const isAnswered = async () => {
        idle.write("still there?\n");
        await once(idle, "data", { signal: AbortSignal.timeout(10_000) });
      };
      await isAnswered();
      // Flows with one interval would send in bursts, of which a short gap takes all or none.
      const flow = await startFlow(from, to, { port, intervalMs: intervalMs + (index % 20) });
      return { ...path, port, isAnswered, flow };
    }),
  );

  return {
    /** Rejects unless each path takes new connections. */
    async expectOpen(): Promise<void> {
      for (const { name, from, to, port } of held) {
        await eventually(() => probe(from, "tcp", to, { port }), 5000).catch((cause) => {
          throw new Error(`${name} takes no new connection`, { cause });
        });
      }
    },

    /** Ends the traffic. `losses` and `broken` name the paths. */
    async stop() {
      const results = await Promise.all(
        held.map(async ({ name, flow, isAnswered }) => {
          const isIdleBroken = await isAnswered().then(
            () => false,
            () => true,
          );
          return { name, isIdleBroken, ...(await flow.stop()) };
        }),
      );
      const total = (key: "sent" | "lost") => results.reduce((sum, result) => sum + result[key], 0);
      const outcome = {
        sent: total("sent"),
        lost: total("lost"),
        losses: results.flatMap(({ name, lost }) => (lost > 0 ? `${name}: ${lost}` : [])),
        broken: results.flatMap(({ name, broken, isIdleBroken }) => [
          ...(broken ? [`${name}, busy`] : []),
          ...(isIdleBroken ? [`${name}, idle`] : []),
        ]),
      };
      console.log(`${paths.length} paths: ${JSON.stringify(outcome)}`);
      return outcome;
    },
  };
}

/** A path in each family of `addresses`. */
export function inBothFamilies(name: string, from: Path["from"], addresses: string[], port?: number): Path[] {
  return addresses.map((to, index) => ({ name: `${name} (IPv${index === 0 ? 4 : 6})`, from, to, port }));
}
