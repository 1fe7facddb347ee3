// deno task compile [--check-graph]
import { dirname, join } from "node:path";
import { parseArgs } from "node:util";
import { OperatorError } from "../lib/errors.ts";
import { bundle, compile, type Program } from "./compile/deno.ts";
import { writeSelfExtracting } from "./compile/self_extracting.ts";
import { EXECUTABLE, filesBelow, ROOT, runScript } from "./support/project.ts";

const SOURCE_FOLDERS = ["cli", "config", "protocols", "lib"];

/** Workers are started by URL, so no import leads to them: they are known by their names. */
function gumdrop(): Program {
  const workers = SOURCE_FOLDERS
    .flatMap((folder) => filesBelow(join(ROOT, folder)).map((path) => join(folder, path)))
    .filter((path) => path.endsWith("_worker.ts"));
  return { root: ROOT, workers };
}

/** With Deno itself as the base, the graph is checked and embedded, but the result cannot run. */
async function checkGraph(scratch: string): Promise<void> {
  const outcome = await compile(gumdrop(), join(scratch, "discarded"), Deno.execPath());
  if (outcome !== "compiled") throw new OperatorError("deno compile could not use Deno as a base");
  console.log("deno compile accepts the module graph.");
}

async function build(scratch: string): Promise<void> {
  const program = gumdrop();
  const draft = join(scratch, "gumdrop");
  const compiled = await compile(program, draft) === "compiled";
  if (!compiled) {
    console.log("deno compile cannot download its runtime base: writing a self-extracting file.");
    await bundle(program, join(scratch, "bundle"));
    await writeSelfExtracting(join(scratch, "bundle"), draft);
  }
  await assertRuns(draft, scratch);
  await Deno.rename(draft, EXECUTABLE);
  const megabytes = Math.round((await Deno.stat(EXECUTABLE)).size / 1e6);
  console.log(
    `Wrote dist/gumdrop (${compiled ? "compiled" : "self-extracting"}, ${megabytes} MB).`,
  );
}

async function assertRuns(path: string, scratch: string): Promise<void> {
  const { success, stdout } = await new Deno.Command(path, {
    args: ["--version"],
    clearEnv: true,
    env: { GUMDROP_CACHE_DIR: scratch },
    stderr: "inherit",
  }).output();
  if (!success || !/gumdrop/i.test(new TextDecoder().decode(stdout))) {
    throw new OperatorError("the file that was built does not answer --version as Gumdrop");
  }
}

async function main(): Promise<void> {
  const { values } = parseArgs({
    args: Deno.args,
    options: { "check-graph": { type: "boolean" } },
  });
  await Deno.mkdir(dirname(EXECUTABLE), { recursive: true });
  const scratch = await Deno.makeTempDir({ dir: dirname(EXECUTABLE), prefix: ".build-" });
  try {
    await (values["check-graph"] ? checkGraph(scratch) : build(scratch));
  } finally {
    await Deno.remove(scratch, { recursive: true });
  }
}

if (import.meta.main) await runScript(main);
