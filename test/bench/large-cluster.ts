// An agent and a controller in a cluster as large as Kubernetes supports.
import { startLargeCluster } from "./large-cluster/cluster.ts";
import { measureController } from "./large-cluster/controller.ts";
import { measurePolicy } from "./large-cluster/policy.ts";
import { benchmark } from "./run/measure.ts";

await benchmark(async (scope) => {
  const cluster = await startLargeCluster(scope);
  await measurePolicy(cluster);
  await measureController(cluster);
});
