import assert from "node:assert/strict";
import { ROOT } from "../../scripts/support/project.ts";
import { run } from "../support/programs.ts";
import { tempDir } from "../support/temp.ts";

const PROGRAMS = new URL("../support/programs.ts", import.meta.url);
const PASS_AND_SKIP = `const { interopTest } = await import(${JSON.stringify(PROGRAMS)});
  Deno.test("passes", () => {});
  interopTest("it's <far>", ["/nonexistent/tool"], () => {});`;

async function runTests(source, ...flags) {
  await using dir = await tempDir();
  await dir.write("a_test.ts", source);
  const args = ["run", "-A", `${ROOT}scripts/test.ts`, ...flags];
  const { code, stdout } = await run(Deno.execPath(), args, { cwd: dir.path, env: { PATH: "" } });
  return { code, stdout, last: stdout.trimEnd().split("\n").at(-1) };
}

Deno.test("the test task lists skipped tests, and fails on them under --no-skip", async () => {
  const { code, stdout, last } = await runTests(PASS_AND_SKIP);
  assert.deepEqual([code, last], [0, "1 passed, 0 failed, 1 skipped"]);
  assert.ok(stdout.includes("Skipped:\n  it's <far> (needs /nonexistent/tool)\n"));
  assert.equal((await runTests(PASS_AND_SKIP, "--no-skip")).code, 1);
});

Deno.test("the test task counts a failing test, and a file that does not load", async () => {
  for (const source of [`Deno.test("x", () => { throw new Error("<skipped/>"); });`, "throw 1;"]) {
    const { code, last } = await runTests(source);
    assert.deepEqual([code, last], [1, "0 passed, 1 failed, 0 skipped"]);
  }
});
