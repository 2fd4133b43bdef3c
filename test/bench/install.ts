// How long two real nodes take from kubectl apply to Ready.
import { loadPodwire, MANIFESTS, nodesReady, startCluster } from "../kube/harness/index.ts";
import { benchmark } from "./run/measure.ts";
import { printFigure, printHeading } from "./run/report.ts";

await benchmark(async (scope) => {
  const cluster = await startCluster(scope);
  await loadPodwire(cluster);
  const began = performance.now();
  await cluster.kubectl(["apply", "-k", MANIFESTS]);
  await nodesReady(cluster);
  const value = (performance.now() - began) / 1000;
  printHeading("Two nodes with the image loaded");
  printFigure("From kubectl apply to Ready", { value, unit: "s", atMost: 30 });
});
