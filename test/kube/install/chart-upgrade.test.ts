// Helm against a real API server. There is no kubelet, so no pod runs.
import { join } from "node:path";
import { expect, test } from "vitest";
import { eventually, run, testScope } from "../../support/index.ts";
import { startControlPlane } from "../harness/index.ts";
import { releasedBuild } from "../upgrade/builds.ts";
import { CHART, HELM, helm, objectsIn, template, valuesFlag } from "./helm.ts";

const RELEASED_CHART = join((await releasedBuild()).root, "manifests/chart");

test("the released chart is upgraded with --reuse-values, given the new CRDs, and removed", async () => {
  const plane = await startControlPlane(testScope());
  const inRelease = (...args: string[]) => helm(plane, ...args, "--namespace=kube-system");
  const crds = { input: await run([HELM, "show", "crds", CHART]) };
  const given = {
    image: { tag: "mine", pullSecrets: [{ name: "registry" }] },
    config: { "log-level": "debug", stateDir: "/srv/podwire" },
    listenHost: "0.0.0.0",
    agent: { port: 9377, maxUnavailable: "10%" },
    controller: { nodeSelector: { zone: "a" } },
  };
  await inRelease("install", "podwire", RELEASED_CHART, valuesFlag(plane.scope, given));

  await plane.kubectl(["apply", "-f", "-"], crds);
  await plane.addBareNode("only");
  const notes = await inRelease("upgrade", "podwire", CHART, "--reuse-values");
  expect(notes).toMatch(/controller.replicas is 2, and this revision runs 1/);
  // The released defaults stay, and values that the release lacked take this chart's.
  const kept = ["--set=config.clusterCidr=10.244.0.0/16", "--include-crds=false"];
  const fresh = await template(CHART, "--namespace=kube-system", valuesFlag(plane.scope, given), ...kept);
  expect(objectsIn(await inRelease("get", "manifest", "podwire"))).toEqual(objectsIn(fresh));

  await plane.addBareNode("second");
  await inRelease("upgrade", "podwire", CHART, "--reuse-values");
  expect((await plane.get("deployment", "podwire-controller", "-n", "kube-system")).spec.replicas).toBe(2);

  await eventually(async () => {
    expect(await plane.kubectl(["explain", "pwnet.spec.routes"])).toMatch(/via\s+<string>\s+The next hop/);
  });

  await inRelease("uninstall", "podwire");
  await plane.kubectl(["delete", "--wait=false", "-f", "-"], crds);
  const kinds = "crds,clusterroles,validatingadmissionpolicies,daemonsets,deployments";
  await eventually(
    async () => {
      // After a conflict, the API server's finalizer leaves a CRD alone until it changes, or for five minutes.
      await plane.kubectl(["annotate", "crds", "--all", "--overwrite", `touched=${Date.now()}`]);
      expect(await plane.kubectl(["get", kinds, "--all-namespaces", "-o", "name"])).not.toContain("podwire");
    },
    60_000,
    2000,
  );
});
