// From the flags of `podwire flows` to the flows that they ask for.

import { isName } from "../../api/object.ts";
import { type Flow, VERDICTS, type Verdict } from "../../api/policy/flow.ts";
import { oneOf, quoted } from "../../api/values.ts";
import { blaming, UsageError } from "../../config/usage-error.ts";

export interface FilterOptions {
  pod?: string;
  namespace?: string;
  verdict?: string[];
  suggest?: true;
}

export interface Filter {
  verdicts: Verdict[];
  namespace?: string;
  /** The name of a pod of that namespace. */
  pod?: string;
  /** Whether a pod, as NAMESPACE/NAME, is one that was asked about. Absent if all were. */
  isAskedFor?(pod: string): boolean;
}

export function filterOf({ pod, namespace, verdict, suggest }: FilterOptions): Filter {
  const typed = verdict?.flatMap((list) => list.split(",")).map((text) => text.trim());
  const given = typed?.map((text) => blaming("--verdict", () => oneOf(...VERDICTS)(text)));
  const verdicts: Verdict[] = given ? [...new Set(given)] : suggest ? ["audit", "allowed"] : ["denied", "audit"];
  const within = namespace?.trim().toLowerCase();
  if (within !== undefined && !isName(within)) throw new UsageError(`--namespace: ${quoted(within)} is not a name`);
  if (pod === undefined)
    return { verdicts, namespace: within, isAskedFor: within ? (key) => namespaceOf(key) === within : undefined };
  const [name = "", own = within ?? "default", ...rest] = pod.trim().toLowerCase().split("/").reverse();
  if (!isName(name) || !isName(own) || rest.length > 0) {
    throw new UsageError(`--pod: ${quoted(pod)} is not a pod; write NAMESPACE/NAME`);
  }
  return { verdicts, namespace: own, pod: name, isAskedFor: (key) => key === `${own}/${name}` };
}

export const namespaceOf = (pod: string): string => pod.slice(0, pod.indexOf("/"));

export const involves = ({ isAskedFor }: Filter, { from, to }: Flow): boolean =>
  !isAskedFor || [from.pod, to.pod].some((pod) => pod !== undefined && isAskedFor(pod));
