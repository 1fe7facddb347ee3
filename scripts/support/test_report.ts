/** The outcome of a run of `deno test`. */
interface TestReport {
  readonly passed: number;
  readonly failed: number;
  /** The names of the skipped tests. That of an interop test ends with the programs it lacks. */
  readonly skipped: readonly string[];
}

const ENTITIES: Readonly<Record<string, string>> = {
  "&amp;": "&",
  "&apos;": "'",
  "&gt;": ">",
  "&lt;": "<",
  "&quot;": '"',
};

/** Reads Deno's JUnit report. A test may print bytes that a strict XML parser would refuse. */
export function readReport(junit: string): TestReport {
  const cases = junit.split("<testcase ").slice(1);
  const failed = cases.filter((text) => /<(failure|error)\b/.test(text)).length;
  const skipped = cases.filter((text) => /<skipped\b/.test(text)).map(nameOf);
  return { passed: cases.length - failed - skipped.length, failed, skipped };
}

function nameOf(testCase: string): string {
  const name = /\bname="([^"]*)"/.exec(testCase)?.[1] ?? "";
  return name.replace(/&\w+;/g, (entity) => ENTITIES[entity] ?? entity);
}

/** The closing lines of a run, and whether it counts as a pass. */
export function summarize(
  { passed, failed, skipped }: TestReport,
  { success, allowSkips }: { success: boolean; allowSkips: boolean },
): { lines: string[]; ok: boolean } {
  const skipsFail = skipped.length > 0 && !allowSkips;
  const heading = skipsFail ? "Skipped, which --no-skip does not allow:" : "Skipped:";
  const list = skipped.length > 0 ? [heading, ...skipped.map((name) => `  ${name}`), ""] : [];
  // A file that cannot be loaded fails the run without failing any test.
  const failures = success ? failed : Math.max(failed, 1);
  return {
    lines: [...list, `${passed} passed, ${failures} failed, ${skipped.length} skipped`],
    ok: failures === 0 && !skipsFail,
  };
}
