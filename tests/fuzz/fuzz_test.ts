import assert from "node:assert/strict";
import { checkMutant, checkSamples } from "./harness.ts";
import { TARGETS } from "./targets.ts";

async function fuzz(target) {
  await checkSamples(target);
  for (let seed = 1; seed <= (target.quick ?? 150); seed++) await checkMutant(target, seed);
}

for (const [name, target] of TARGETS) {
  Deno.test(`fuzzing ${name} brings out only its own errors`, () => fuzz(target));
}

Deno.test("the fuzzer finds a planted bug, and shrinks its input", async () => {
  const run = (input) => input.includes(0) ? null.field : true;
  await assert.rejects(fuzz({ samples: ["a sound sample"], quick: 2000, run }), {
    message: /^seed \d+: 1 bytes, "\\u0000"$/,
  });
});
