import * as z from "zod/mini";

export type Labels = Record<string, string>;

export const selectorSchema = z.object({
  matchLabels: z.optional(z.record(z.string(), z.string())),
  matchExpressions: z.optional(
    z.array(
      z.object({
        key: z.string(),
        operator: z.literal(["In", "NotIn", "Exists", "DoesNotExist"]),
        values: z.optional(z.array(z.string())),
      }),
    ),
  ),
});

/** A Kubernetes label selector. */
export type Selector = z.output<typeof selectorSchema>;

/** No label has an empty key. */
export const NOTHING: Selector = { matchExpressions: [{ key: "", operator: "Exists" }] };

/** An absent or empty selector matches everything. */
export function matches(selector: Selector | undefined, labels: Labels): boolean {
  const labelOf = (key: string): string | undefined => (Object.hasOwn(labels, key) ? labels[key] : undefined);
  return (
    Object.entries(selector?.matchLabels ?? {}).every(([key, value]) => labelOf(key) === value) &&
    (selector?.matchExpressions ?? []).every(({ key, operator, values = [] }) => {
      const label = labelOf(key);
      const holds =
        label !== undefined && (operator === "Exists" || operator === "DoesNotExist" || values.includes(label));
      return holds === (operator === "In" || operator === "Exists");
    })
  );
}

export function selectsAll(selector: Selector | undefined): boolean {
  return Object.keys(selector?.matchLabels ?? {}).length === 0 && !selector?.matchExpressions?.length;
}
