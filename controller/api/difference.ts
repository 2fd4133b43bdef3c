/** What has left a list with no duplicates, and what has joined it. Quick where the changes are near one another. */
export function difference<T>(before: T[], after: T[]): { gone: T[]; come: T[] } {
  if (before === after) return { gone: [], come: [] };
  const shorter = Math.min(before.length, after.length);
  let [head, tail] = [0, 0];
  while (head < shorter && before[head] === after[head]) head++;
  while (head + tail < shorter && before[before.length - 1 - tail] === after[after.length - 1 - tail]) tail++;
  const middle = (list: T[]): Set<T> => new Set(list.slice(head, list.length - tail));
  const [had, has] = [middle(before), middle(after)];
  return { gone: [...had.difference(has)], come: [...has.difference(had)] };
}
