import { parseArgs } from "node:util";
import { planFile, type PlannedListener } from "../config/plan.ts";
import { Logger } from "../lib/telemetry/logger.ts";
import { printable, stderrSink } from "../lib/telemetry/sinks.ts";
import { chooseConfig, CONFIG_SEARCH } from "./usage.ts";

export const usage: string = `Usage: gumdrop check [CONFIG]

Validates a configuration with its keys and users, and shows for each listener what is in force
and what is weak. Opens no port and writes nothing. Exits with 1 if there are errors.
${CONFIG_SEARCH}`;

export async function run(args: string[]): Promise<number> {
  const file = chooseConfig(parseArgs({ args, allowPositionals: true }).positionals);
  const plan = await planFile(file, { log: new Logger(stderrSink(), "warn") });
  await plan.close();
  const lines = [
    ...plan.listeners.flatMap(describe),
    ...plan.warnings.map((warning) => `warning: ${warning}`),
    `${file} is valid`,
  ];
  console.log(lines.map(printable).join("\n"));
  return 0;
}

function describe(listener: PlannedListener): string[] {
  const { service, protocol, sockets, transport, facts, weaknesses } = listener;
  const rows = [...facts, ...weaknesses.map((weakness) => ["WEAK", weakness] as const)];
  const title = service === protocol ? protocol : `${protocol} (${service})`;
  return [
    `${title}  ${sockets.join(" ")}  ${transport}`,
    ...rows.map(([label, text]) => `  ${label.padEnd(13)}${text}`),
    "",
  ];
}
