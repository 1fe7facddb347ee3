import { basename, join } from "node:path";
import { OperatorError } from "../../lib/errors.ts";

/** What both forms of the executable may do. They can neither run programs nor load native code. */
export const RUNTIME_FLAGS: readonly string[] = [
  "--allow-net",
  "--allow-read",
  "--allow-write",
  "--allow-env",
  "--allow-sys",
  "--no-prompt",
  "--unstable-net",
];

/** A folder with a `main.ts`. */
export interface Program {
  readonly root: string;
  /** The modules that it starts as workers, relative to `root`. */
  readonly workers: readonly string[];
}

/** Runs `deno compile`, on the given runtime base or else on the one that it downloads. */
export async function compile(
  { root, workers }: Program,
  output: string,
  base?: string,
): Promise<"compiled" | "no base"> {
  const includes = workers.map((worker) => `--include=${worker}`);
  const args = ["compile", ...RUNTIME_FLAGS, ...includes, `--output=${output}`, "main.ts"];
  const { success, log } = await deno(root, args, base ? { DENORT_BIN: base } : {});
  if (success) return "compiled";
  if (log.includes("Setting up base binary")) return "no base";
  throw new OperatorError(`deno compile failed:\n${log}`);
}

/** Writes `main.js` and its chunks. Each lazy import is a chunk of its own, so it stays lazy. */
export async function bundle({ root, workers }: Program, outDir: string): Promise<void> {
  const flags = ["--platform=deno", "--code-splitting", `--outdir=${outDir}`];
  const { success, log } = await deno(root, ["bundle", ...flags, "main.ts", ...workers]);
  if (!success) throw new OperatorError(`deno bundle failed:\n${log}`);
  // Chunks lie at the top, so that is where `new URL("./x_worker.ts", import.meta.url)` now points.
  for (const worker of workers) {
    const forward = `import ${JSON.stringify(`./${worker.replace(/\.ts$/, ".js")}`)};\n`;
    await Deno.writeTextFile(join(outDir, basename(worker)), forward, { createNew: true });
  }
}

async function deno(
  cwd: string,
  args: string[],
  env: Record<string, string> = {},
): Promise<{ success: boolean; log: string }> {
  const { success, stderr } = await new Deno.Command(Deno.execPath(), { args, cwd, env }).output();
  return { success, log: new TextDecoder().decode(stderr) };
}
