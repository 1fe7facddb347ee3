import assert from "node:assert/strict";
import { formatFigure, median } from "../../scripts/bench/benchmark.ts";

Deno.test("a figure shows its median and range, and whether it meets its target", () => {
  assert.deepEqual([median([10, 9, 1]), median([4, 1, 10, 2])], [9, 3]);
  const figure = { name: "Ready", unit: "ms", samples: [250.44, 1200, 99] };
  assert.match(formatFigure(figure), /^Ready +250 ms {2}\(99 to 1200\)$/);
  assert.match(formatFigure({ ...figure, target: 300 }), /target 300: met$/);
  assert.match(formatFigure({ ...figure, target: 200 }), /target 200: MISSED$/);
});
