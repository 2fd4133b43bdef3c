// Compatibility is containment: all that the release had is still there, and additions are free.

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const brief = (value: unknown) => JSON.stringify(value).slice(0, 160);

/** What `now` lacks of `before`, a line for each path. A list's items may come in any order. */
export function losses(before: unknown, now: unknown, path = ""): string[] {
  if (before === undefined) return [];
  if (now === undefined) return [`${path} is gone; it was ${brief(before)}`];
  if (isRecord(before) && isRecord(now)) {
    return Object.entries(before).flatMap(([key, value]) => losses(value, now[key], path ? `${path}.${key}` : key));
  }
  if (Array.isArray(before) && Array.isArray(now)) {
    return before.flatMap((item, index) => {
      if (!isRecord(item) || now.length === 0) {
        const isKept = now.some((other) => losses(item, other).length === 0);
        return isKept ? [] : [`${path} no longer lists ${brief(item)}`];
      }
      const candidates = now.map((other) => losses(item, other, `${path}[${index}]`));
      return candidates.reduce((best, next) => (next.length < best.length ? next : best));
    });
  }
  return before === now ? [] : [`${path} is ${brief(now)}; it was ${brief(before)}`];
}

/** Throws with every loss. */
export function expectKept(before: unknown, now: unknown): void {
  const lost = losses(before, now);
  if (lost.length > 0) throw new Error(`Not as in the release:\n${lost.join("\n")}`);
}

/** A copy in which the values of these keys count only by their type. */
export function typesOnly(value: unknown, keys: string[]) {
  const typeOf = (field: unknown) => (Array.isArray(field) ? "array" : typeof field);
  const replace = (key: string, field: unknown) => (keys.includes(key) && !isRecord(field) ? typeOf(field) : field);
  return JSON.parse(JSON.stringify(value, replace));
}

/** The path and type of each scalar, such as "spec.peer.addresses[]: string". */
export function fieldsOf(value: unknown, path = ""): string[] {
  if (Array.isArray(value)) return [...new Set(value.flatMap((item) => fieldsOf(item, `${path}[]`)))];
  if (!isRecord(value)) return [`${path}: ${typeof value}`];
  return Object.entries(value).flatMap(([key, field]) => fieldsOf(field, path ? `${path}.${key}` : key));
}
