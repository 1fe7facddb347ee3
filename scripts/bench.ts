// deno task bench [--rounds N] [NAME...]
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { OperatorError } from "../lib/errors.ts";
import { type Benchmark, formatFigure } from "./bench/benchmark.ts";
import { cluster } from "./bench/cluster.ts";
import { imapLogin, submission } from "./bench/mail.ts";
import { startup } from "./bench/startup.ts";
import { runScript } from "./support/project.ts";

const BENCHMARKS = new Map<string, Benchmark>([
  ["startup", startup],
  ["imap-login", imapLogin],
  ["submission", submission],
  ["cluster", cluster],
]);

function benchmarkNamed(name: string): Benchmark {
  const benchmark = BENCHMARKS.get(name);
  if (benchmark) return benchmark;
  throw new OperatorError(`no benchmark ${name}: choose from ${[...BENCHMARKS.keys()].join(", ")}`);
}

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    args: Deno.args,
    allowPositionals: true,
    options: { rounds: { type: "string", default: "5" } },
  });
  if (!/^[1-9]\d{0,2}$/.test(values.rounds)) throw new OperatorError("--rounds takes 1 to 999");
  if (Deno.build.os !== "linux") throw new OperatorError("the benchmarks need Linux's /proc");
  const chosen = positionals.length ? positionals.map(benchmarkNamed) : [...BENCHMARKS.values()];

  const load = Deno.loadavg()[0]?.toFixed(1);
  console.log(`Deno ${Deno.version.deno}, ${cpus().length} × ${cpus()[0]?.model}, load ${load}`);
  for (const benchmark of chosen) {
    const dir = await Deno.makeTempDir({ prefix: "gumdrop-bench-" });
    try {
      for await (const figure of benchmark({ dir, rounds: Number(values.rounds) })) {
        console.log(formatFigure(figure));
      }
    } finally {
      await Deno.remove(dir, { recursive: true });
    }
  }
}

if (import.meta.main) await runScript(main);
