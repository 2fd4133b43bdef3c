import { listAll } from "../../store/list.ts";
import { missing } from "../../store/names.ts";
import { isRecord } from "../../store/semantics.ts";
import { Unanswered } from "../cluster/unanswered.ts";
import { formatTable, type OutputOptions, report } from "../output/index.ts";
import { entryNamed } from "./catalogue.ts";
import { type Flags, withStore } from "./connect.ts";

export async function getObjects(kindName: string, names: string[], flags: Flags & OutputOptions): Promise<void> {
  const { kind, columns } = entryNamed(kindName);
  await withStore(flags, "get", async (store) => {
    const all = await listAll(store, kind);
    const named = names.map((name) => all.find(({ metadata }) => metadata.name === name) ?? missing(kind, { name }));
    for (const found of named) if (found instanceof Error) throw found;
    const items = names.length > 0 ? all.filter((object) => named.includes(object)) : all;
    const data = names.length === 1 ? items[0] : { apiVersion: "v1", kind: "List", items };
    await report(flags, data, () => {
      const cells = items.map((object) => [
        object.metadata.name,
        ...Object.values(columns).map((path) => valuesAt(object, path.split(".")).join(",") || undefined),
      ]);
      return formatTable(["name", ...Object.keys(columns)], cells);
    });
    for (const { damaged } of items) if (typeof damaged === "string") throw new Unanswered(damaged);
  });
}

function valuesAt(value: unknown, [step, ...rest]: string[]): unknown[] {
  if (step === undefined) return [value ?? []].flat();
  if (step === "*") return Array.isArray(value) ? value.flatMap((item) => valuesAt(item, rest)) : [];
  return isRecord(value) ? valuesAt(value[step], rest) : [];
}
