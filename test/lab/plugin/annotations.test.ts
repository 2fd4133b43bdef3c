import { expect, test } from "vitest";
import { startNode, V4 } from "./node.ts";

test("an annotation's key must match exactly, though the runtime's own keys need not", async () => {
  const node = await startNode({ subnets: [V4] });
  const annotated = (annotations) => ({
    config: { RuntimeConfig: { "IO.Kubernetes.CRI.Pod-Annotations": annotations } },
  });
  expect((await node.addPod(annotated({ "podwire.io/ip": "10.244.1.77" }))).addresses).toEqual(["10.244.1.77"]);
  expect((await node.addPod(annotated({ "podwire.io/IP": "10.244.1.78" }))).addresses).toEqual(["10.244.1.2"]);

  const leased = await startNode({ subnets: undefined });
  leased.lease({ pools: [{ name: "default", families: [4], canGrow: [], blocks: [V4] }] });
  const miscased = { "podwire.io/NetWorks": "blue", "podwire.io/Pool": "other", "Podwire.io/sticky": "true" };
  expect((await leased.addPod(annotated(miscased))).addresses).toEqual(["10.244.1.2"]);
});
