// deno task soak [--seconds N] [--cycles N] [--seed N] [--keys N] [--scheme NAME]
import { constants, setPriority } from "node:os";
import { parseArgs } from "node:util";
import { OperatorError } from "../lib/errors.ts";
import { WRITABLE_SCHEMES } from "../lib/realm/password.ts";
import { manyKeys, soak } from "./soak/soak.ts";
import { ABUSES, HOSTILE_ADDRESSES } from "./soak/storm.ts";
import { hasProgram } from "./soak/traffic.ts";
import { formatVerdict } from "./soak/verdicts.ts";
import { runScript } from "./support/project.ts";

function wholeNumber(name: string, text: string, least: number, most: number): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new OperatorError(`--${name} takes ${least} to ${most}`);
}

/**
 * Real clients have processors of their own, so ours take only what the server leaves. On Linux this
 * lowers the calling thread and what it starts from now on, not the login timer's thread.
 */
function beforeStorms(): void {
  setPriority(constants.priority.PRIORITY_LOW);
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    args: Deno.args,
    options: {
      seconds: { type: "string", default: "60" },
      cycles: { type: "string", default: "4" },
      seed: { type: "string", default: "1" },
      keys: { type: "string", default: "1000000" },
      scheme: { type: "string", default: WRITABLE_SCHEMES[0] },
    },
  });
  const seconds = wholeNumber("seconds", values.seconds, 1, 600);
  const cycles = wholeNumber("cycles", values.cycles, 2, 20);
  const seed = wholeNumber("seed", values.seed, 0, 2 ** 32 - 1);
  const keys = wholeNumber("keys", values.keys, 0, 4_000_000);
  const scheme = WRITABLE_SCHEMES.find((known) => known === values.scheme);
  if (!scheme) throw new OperatorError(`--scheme takes ${WRITABLE_SCHEMES.join(", ")}`);
  if (Deno.build.os !== "linux") throw new OperatorError("the soak needs Linux's /proc and 127/8");
  if (!hasProgram("curl")) throw new OperatorError("the soak needs curl");

  const rates = [...ABUSES].map(([name, { perSecond }]) => `${perSecond} ${name}`).join(", ");
  console.log(`${cycles} storms of ${seconds} s, ${scheme}, load ${Deno.loadavg()[0]?.toFixed(1)}`);
  console.log(`Each second, from ${HOSTILE_ADDRESSES} addresses: ${rates}`);
  const dir = await Deno.makeTempDir({ prefix: "gumdrop-soak-" });
  const verdicts = await soak(dir, { seconds, cycles, seed, hashing: { scheme }, beforeStorms })
    .finally(() => Deno.remove(dir, { recursive: true }));
  if (keys > 0) verdicts.push(await manyKeys(keys));
  for (const verdict of verdicts) console.log(formatVerdict(verdict));
  if (verdicts.some(({ met }) => !met)) Deno.exitCode = 1;
}

if (import.meta.main) await runScript(main);
