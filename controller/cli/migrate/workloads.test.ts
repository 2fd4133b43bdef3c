import { expect, test } from "vitest";
import { keptOffConverted, onEveryNode } from "./workloads.ts";

const updateStrategy = { type: "RollingUpdate", rollingUpdate: { maxUnavailable: 3 } };
const requiring = (nodeSelectorTerms) => ({
  nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms } },
});
const termsOf = ({ spec }) =>
  spec.template.spec.affinity?.nodeAffinity.requiredDuringSchedulingIgnoredDuringExecution?.nodeSelectorTerms;
const zone = (name: string) => ({ matchExpressions: [{ key: "zone", operator: "In", values: [name] }] });

test.each([
  ["no affinity", undefined, 1],
  ["two terms, of which a node needs one", requiring([zone("a"), zone("b")]), 2],
])(
  "flanneld with %s is kept off converted nodes, however often that is done, and comes back as it was",
  (_, affinity, count) => {
    const original = {
      metadata: { name: "ds" },
      spec: { updateStrategy, template: { metadata: {}, spec: { containers: [], affinity } } },
    };
    const edited = keptOffConverted(original);
    expect(keptOffConverted(edited)).toEqual(edited);
    const rule = { key: "podwire.io/takeover", operator: "DoesNotExist" };
    expect(termsOf(edited).map(({ matchExpressions }) => matchExpressions.at(-1))).toEqual(new Array(count).fill(rule));

    const restored = onEveryNode(edited);
    expect(termsOf(restored)).toEqual(termsOf(original));
    expect(restored.spec.updateStrategy).toEqual(updateStrategy);
    expect(restored.metadata.annotations).toEqual({});
  },
);
