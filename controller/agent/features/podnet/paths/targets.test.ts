import fc from "fast-check";
import { expect, test } from "vitest";
import { spreadOver } from "./targets.ts";

test("each node is watched by as many as it watches", () => {
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 60 }), fc.integer({ min: 1, max: 8 }), (size, count) => {
      const all = Array.from({ length: size }, (_, i) => ({ name: `node-${i}` }));
      const picks = all.map(
        (own) =>
          new Set(
            spreadOver(
              all.filter((node) => node !== own),
              own.name,
              count,
            ),
          ),
      );
      for (const [i, node] of all.entries()) {
        expect(picks[i].size).toBe(Math.min(count, size - 1));
        expect(picks.filter((picked) => picked.has(node))).toHaveLength(picks[i].size);
      }
    }),
    { seed: 1 },
  );
});
