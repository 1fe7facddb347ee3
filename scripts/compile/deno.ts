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

/** How mailauth names its package.json. The bundler does not try that ending, as Node does. */
const MANIFEST = "../package";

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
  const flags = [
    "--platform=deno",
    "--code-splitting",
    `--external=${MANIFEST}`,
    `--outdir=${outDir}`,
  ];
  const { success, log } = await deno(root, ["bundle", ...flags, "main.ts", ...workers]);
  if (!success) throw new OperatorError(`deno bundle failed:\n${log}`);
  await blankManifest(outDir);
  // Chunks lie at the top, so that is where `new URL("./x_worker.ts", import.meta.url)` now points.
  for (const worker of workers) {
    const forward = `import ${JSON.stringify(`./${worker.replace(/\.ts$/, ".js")}`)};\n`;
    await Deno.writeTextFile(join(outDir, basename(worker)), forward, { createNew: true });
  }
}

/** mailauth reads its manifest only for the User-Agent of requests that Gumdrop never makes. */
async function blankManifest(outDir: string): Promise<void> {
  const call = `var packageData = __require("${MANIFEST}");`;
  for await (const { name, isFile } of Deno.readDir(outDir)) {
    if (!isFile) continue;
    const code = (await Deno.readTextFile(join(outDir, name))).replace(
      call,
      "var packageData = {};",
    );
    if (code.includes(`require("${MANIFEST}")`)) {
      throw new OperatorError(`${name} requires ${MANIFEST}, which is not in the bundle`);
    }
    await Deno.writeTextFile(join(outDir, name), code);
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
