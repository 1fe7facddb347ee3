// deno task fuzz [--seconds N] [--seed S] [TARGET...]
import { parseArgs } from "node:util";
import { checkGrowth, checkMutant, checkSamples, type Target } from "./harness.ts";
import { TARGETS } from "./targets.ts";

const GROWTH_SHARE = 1 / 3;

async function fuzz(target: Target, firstSeed: number, ms: number) {
  /** Runs one seed after another, and at least the first. */
  async function repeat(check, ms: number) {
    const results = [];
    const until = Date.now() + ms;
    do results.push(await check(target, firstSeed + results.length)); while (Date.now() < until);
    return results;
  }
  await checkSamples(target);
  const mutants = await repeat(checkMutant, ms * (1 - GROWTH_SHARE));
  const long = await repeat(checkGrowth, ms * GROWTH_SHARE);
  return `${mutants.length} cases, ${mutants.filter(Boolean).length} accepted, ${long.length} long`;
}

const { values, positionals } = parseArgs({
  args: Deno.args,
  allowPositionals: true,
  options: {
    seconds: { type: "string", default: "120" },
    seed: { type: "string", default: String(Math.floor(Math.random() * 2 ** 30)) },
  },
});
const [seconds, seed] = [Number(values.seconds), Number(values.seed)];
const prefixes = positionals.length > 0 ? positionals : [""];
const isKnown = (prefix: string) => TARGETS.some(([name]) => name.startsWith(prefix));
if (!(seconds >= 0) || !Number.isInteger(seed) || !prefixes.every(isKnown)) {
  console.error("Usage: deno task fuzz [--seconds N] [--seed S] [TARGET...]");
  console.error(`Targets: ${TARGETS.map(([name]) => name).join(" ")}`);
  Deno.exit(2);
}

const chosen = TARGETS.filter(([name]) => prefixes.some((prefix) => name.startsWith(prefix)));
console.log(`From seed ${seed}`);
for (const [name, target] of chosen) {
  // The name comes first, to show which target it is that never ends.
  Deno.stdout.writeSync(new TextEncoder().encode(name.padEnd(32)));
  try {
    console.log(await fuzz(target, seed, seconds * 1000 / chosen.length));
  } catch (error) {
    console.log(`FAILED, ${error.message}\n${error.cause?.stack ?? ""}`);
    Deno.exitCode = 1;
  }
}
Deno.exit();
