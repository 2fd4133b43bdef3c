// What the chart renders, with no cluster.
import { appendFileSync, cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import * as values from "../../../controller/api/values.ts";
import { withMounts, withoutMounts } from "../../../controller/cli/migrate/workloads.ts";
import { readConfigFile } from "../../../controller/config/file.ts";
import { flagOf, SETTINGS, type Setting } from "../../../controller/config/table.ts";
import project from "../../../package.json" with { type: "json" };
import { run, testScope } from "../../support/index.ts";
import { MANIFESTS, tools } from "../harness/index.ts";
import { CHART, HELM, objectsIn, template, valuesFlag } from "./helm.ts";

const kubectl = join(await tools("kubernetes"), "kubectl");
const WORKLOADS = { agent: "DaemonSet/podwire-agent", controller: "Deployment/podwire-controller" };

const render = async (given: object | string) => objectsIn(await template(CHART, valuesFlag(testScope(), given)));

/** Less the two ways of rolling out a changed config: a hash in its name, or in an annotation. */
function withoutHashes(rendered: string) {
  const objects = objectsIn(rendered.replaceAll(/(name: podwire)-(?=\w*\d|[bcdfghkmt]{10})\w{10}$/gm, "$1"));
  for (const { data, spec } of Object.values(objects)) {
    if (data) data["config.yaml"] = parse(data["config.yaml"]) ?? {};
    const pod = spec?.template?.metadata;
    if (Object.keys(pod?.annotations ?? {}).join() === "checksum/config") delete pod.annotations;
  }
  return objects;
}

test("the chart and the kustomize base make the same objects", async () => {
  const base = withoutHashes(await run([kubectl, "kustomize", MANIFESTS]));
  expect(base).toHaveProperty(["CustomResourceDefinition/addresspools.podwire.io"]);
  expect(withoutHashes(await template(CHART, "--namespace=kube-system"))).toEqual(base);
  await run([HELM, "lint", "--strict", "--kube-version=1.32.0", CHART]);
});

test("the chart's value and the component mount all that a migration would", async () => {
  const copy = testScope().tempDir();
  cpSync(MANIFESTS, copy, { recursive: true });
  appendFileSync(join(copy, "kustomization.yaml"), "components: [flannel-migration]\n");
  const base = withoutHashes(await run([kubectl, "kustomize", copy]));
  const chart = await template(CHART, "--namespace=kube-system", "--set=agent.flannelMigration=true");
  expect(withoutHashes(chart)).toEqual(base);
  const agents = base[WORKLOADS.agent];
  for (const edit of [withMounts, withoutMounts]) expect(edit(agents)).toEqual(agents);
});

test("the setting fastPath gives the chart's agents the capabilities that the component does", async () => {
  const copy = testScope().tempDir();
  cpSync(MANIFESTS, copy, { recursive: true });
  appendFileSync(join(copy, "kustomization.yaml"), "components: [fast-path]\n");
  const capabilitiesIn = (objects) =>
    objects[WORKLOADS.agent].spec.template.spec.containers[0].securityContext.capabilities.add;
  const added = capabilitiesIn(objectsIn(await run([kubectl, "kustomize", copy])));
  expect(added).toEqual(["NET_ADMIN", "BPF", "PERFMON"]);
  expect(capabilitiesIn(await render({ config: { "fast-path": "On" } }))).toEqual(added);
  expect(capabilitiesIn(await render({ config: { fastPath: false } }))).toEqual(["NET_ADMIN"]);
});

test("every manifest names the image that npm run image writes", async () => {
  const rendered = [
    await run([kubectl, "kustomize", MANIFESTS]),
    await run([kubectl, "kustomize", join(MANIFESTS, "cleanup")]),
  ];
  const images = [...rendered.join("\n").matchAll(/\bimage: (.*)/g)].map(([, image]) => image);
  expect(new Set(images)).toEqual(new Set([`localhost/podwire:${project.version}`]));
  expect(parse(await run([HELM, "show", "chart", CHART])).version).toBe(project.version);
});

test.each(["agent", "controller"] as const)("the %s's values reach its pods and no others", async (role) => {
  const digest = `sha256:${"ab".repeat(32)}`;
  const term = { matchExpressions: [{ key: "zone", operator: "In", values: ["a"] }] };
  const given = {
    nodeSelector: { "node-role.kubernetes.io/control-plane": "" },
    tolerations: [{ key: "dedicated", operator: "Exists" }],
    affinity: { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms: [term] } } },
    podAnnotations: { note: 'a: "b"\n{{ c }}', empty: "" },
    podLabels: { team: "007" },
  };
  const shared = { image: { digest }, listenHost: "::" };
  const [plain, objects] = [await render(shared), await render({ ...shared, [role]: given })];
  const { selector, template: pod } = objects[WORKLOADS[role]].spec;

  expect(selector).toEqual(plain[WORKLOADS[role]].spec.selector);
  expect(pod.metadata.labels).toEqual({ ...selector.matchLabels, ...given.podLabels });
  expect(pod.metadata.annotations).toEqual({ "checksum/config": expect.any(String), ...given.podAnnotations });
  expect(pod.spec.nodeSelector).toEqual({ "kubernetes.io/os": "linux", ...given.nodeSelector });
  expect(pod.spec.tolerations.filter(({ tolerationSeconds }) => !tolerationSeconds)).toEqual(given.tolerations);
  expect(pod.spec.affinity).toEqual(given.affinity);
  expect(pod.spec.containers[0].image).toBe(`localhost/podwire:${project.version}@${digest}`);
  expect(pod.spec.containers[0].args).toContainEqual(expect.stringMatching(/^--listen=\[::\]:927[78]$/));
  expect({ ...objects, [WORKLOADS[role]]: null }).toEqual({ ...plain, [WORKLOADS[role]]: null });
});

test("the manual's example renders, with the alerts as they are in their file", async () => {
  const [, example] = /```yaml\n(.*?)```/s.exec(readFileSync(join(MANIFESTS, "../docs/helm.md"), "utf8"));
  const objects = await render(example);
  const alerts = parse(readFileSync(join(MANIFESTS, "monitoring/alerts.yaml"), "utf8"));
  expect(objects["PrometheusRule/podwire"].spec).toEqual(alerts);
  for (const kind of ["PrometheusRule", "PodMonitor"]) {
    expect(objects[`${kind}/podwire`].metadata.labels).toMatchObject({ release: "prometheus" });
  }
});

test.each(["cniBinDir", "CNI_BIN_DIR"])("the chart mounts the %s, whatever characters it holds", async (key) => {
  const path = '/srv/a b: {"c"}';
  const objects = await render({ config: { [key]: path } });
  const pod = objects[WORKLOADS.agent].spec.template.spec;
  expect(parse(objects["ConfigMap/podwire"].data["config.yaml"])).toEqual({ [key]: path });
  expect(pod.volumes[0].hostPath.path).toBe(path);
  expect(pod.containers[0].volumeMounts[0].mountPath).toBe(path);
});

test("a changed config rolls the chart's pods", async () => {
  const [before, after] = [await render({}), await render({ config: { mtu: 1400 } })];
  for (const workload of Object.values(WORKLOADS)) {
    expect(after[workload].spec.template).not.toEqual(before[workload].spec.template);
  }
});

test.each([
  ["clusterCidr=10.0.0.0/16", /schema.*clusterCidr/s],
  ["controller.replica=1", /schema.*'replica'/s],
  ["agent.resources.request.cpu=1", /schema.*'request'/s],
  ["agent.tolerations[0].efect=NoSchedule", /schema.*'efect'/s],
  ["agent.podLabels.app\\.kubernetes\\.io/name=other", /schema.*podLabels/s],
  ["agent=null", /schema.*'agent'/s],
  ["image.digest=abc", /schema.*digest/s],
  ["podMonitor.enable=true", /schema.*'enable'/s],
  ["podMonitor.enabled=true", /set listenHost to 0\.0\.0\.0/],
  ["config.clusterCdir=10.0.0.0/16", /"clusterCdir" in config is not a setting; .* clusterCidr,/],
  ["config.mode=vxlna", /config\.mode: "vxlna" is not one of auto, direct, vxlan/],
  ["config.mtu={1400,1500}", /config\.mtu must be a single value/],
  ["config.clusterCidr.ipv4=10.0.0.0/16", /schema.*clusterCidr/s],
  ["config.log-level=info,config.logLevel=warn", /config\.logLevel repeats config\.log-level/],
  ["config.stateDir=state", /config\.stateDir: .* absolute path/],
])("the chart refuses --set %s by name", async (setting, message) => {
  await expect(template(CHART, `--set=${setting}`)).rejects.toThrow(message);
});

describe("config", () => {
  /** The words that a parser offers when it refuses one. */
  function choicesOf({ parse }: Setting): string[] | undefined {
    try {
      parse("?");
    } catch (error) {
      return /is not one of (.*)/.exec(error.message)?.[1].split(", ");
    }
  }

  test("has the settings of the config file, and their choices", () => {
    const booleans = String(values.boolean)
      .match(/(?<=\^\().*?(?=\)\$)/g)
      .flatMap((words) => words.split("|"));
    const kindOf = (setting: Setting) =>
      (setting.parse === values.boolean ? booleans : choicesOf(setting))?.toSorted() ??
      (setting.list ? "list" : "value");
    const inChart = Object.entries(parse(readFileSync(join(CHART, "settings.yaml"), "utf8")));
    expect(
      Object.fromEntries(inChart.map(([key, kind]) => [key, Array.isArray(kind) ? kind.toSorted() : kind])),
    ).toEqual(Object.fromEntries(Object.entries(SETTINGS).map(([key, setting]) => [key, kindOf(setting)])));
  });

  function read(text: string) {
    const path = join(testScope().tempDir(), "config.yaml");
    writeFileSync(path, text);
    const given = [...readConfigFile(path)].filter(([, { text }]) => text);
    return Object.fromEntries(given.map(([key, { text }]) => [key, JSON.stringify(SETTINGS[key].parse(text))]));
  }

  test.each([
    ["lists", 'clusterCidr: [10.0.0.0/16, "fd00::/56"]\nblockSize:\n- 26\n- 64\nnoMasquerade: []'],
    ["lists as text", "clusterCidr: 10.0.0.0/16, fd00::/56\nblockSize: 26,64"],
    ["numbers", 'blockSize: 26\nmtu: 1400.0\nvxlanPort: "8472"\ncooldown: 0'],
    ["booleans as words", 'networkPolicy: off\nvxlanChecksumOffload: "No"'],
    ["booleans as numbers", "networkPolicy: 0\nvxlanChecksumOffload: 1"],
    ["other cases and spaces", 'MODE: " VXLAN "\nlog level: Debug\nblock_grace: 1h30m'],
    ["empty values", 'mode:\nlogLevel: ""\ncniBinDir: ""\nstateDir: ~\nmtu: 1400'],
    ["only a comment", "# mode: vxlan"],
    [
      "every key as its flag is spelt",
      Object.entries<Setting>(SETTINGS)
        .map(
          ([key, setting]) => `${flagOf(key).slice(2)}: ${typeof setting.default === "string" ? setting.default : ""}`,
        )
        .join("\n"),
    ],
  ])("takes %s as the config file does", async (_, text) => {
    const objects = await render(`config:\n${text.replaceAll(/^/gm, "  ")}\n`);
    expect(read(objects["ConfigMap/podwire"].data["config.yaml"])).toEqual(read(text));
  });
});
