import * as z from "zod/mini";
import { isName } from "./object.ts";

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

export type Requirement = NonNullable<Selector["matchExpressions"]>[number];

/** All that a selector asks, in one form. */
export function requirementsOf({ matchLabels = {}, matchExpressions = [] }: Selector): Requirement[] {
  const equal = Object.entries(matchLabels).map(
    ([key, value]): Requirement => ({ key, operator: "In", values: [value] }),
  );
  return [...equal, ...matchExpressions];
}

const LABEL_NAME = /^[a-z0-9]([\w.-]{0,61}[a-z0-9])?$/i;

/** Whether Kubernetes would take the key and the values. It does not check those of a custom resource's selectors. */
export function isWellFormed({ key, values = [] }: Requirement): boolean {
  const [name = "", prefix, more] = key.split("/").reverse();
  return (
    LABEL_NAME.test(name) &&
    (prefix === undefined || isName(prefix)) &&
    more === undefined &&
    values.every((value) => value === "" || LABEL_NAME.test(value))
  );
}

/** The selector as `kubectl get -l` takes it. Its requirements must be well formed. */
export function formatSelector(selector: Selector): string {
  const format = ({ key, operator, values = [] }: Requirement): string => {
    if (operator === "Exists" || operator === "DoesNotExist") return operator === "Exists" ? key : `!${key}`;
    return `${key} ${operator.toLowerCase()} (${values})`;
  };
  return requirementsOf(selector).map(format).join();
}
