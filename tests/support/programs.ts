const SEARCH_PATH = [...(Deno.env.get("PATH") ?? "").split(":"), "/usr/sbin", "/sbin"];

export function findProgram(name: string) {
  const candidates = name.startsWith("/") ? [name] : SEARCH_PATH.map((dir) => `${dir}/${name}`);
  return candidates.find((path) => {
    try {
      return Deno.statSync(path).isFile;
    } catch {
      return false;
    }
  });
}

/** A test that needs outside programs. Without them it is skipped, and its name says why. */
export function interopTest(
  name: string,
  programs: string[],
  fn: (t: Deno.TestContext) => void | Promise<void>,
) {
  const missing = programs.filter((program) => !findProgram(program));
  Deno.test({
    name: missing.length > 0 ? `${name} (needs ${missing.join(", ")})` : name,
    ignore: missing.length > 0,
    fn,
  });
}

interface RunOptions {
  input?: string | Uint8Array<ArrayBuffer>;
  env?: Record<string, string>;
  clearEnv?: boolean;
  cwd?: string;
  timeoutMs?: number;
}

/** Runs a program to its end, and ends it if it hangs. */
export async function run(program: string, args: string[], options: RunOptions = {}) {
  const { input = "", timeoutMs = 60_000, ...rest } = options;
  const child = new Deno.Command(findProgram(program) ?? program, {
    args,
    ...rest,
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
  }).spawn();
  const timer = setTimeout(() => child.kill("SIGKILL"), timeoutMs);
  // A program may exit without reading its input.
  const feeding = new Blob([input]).stream().pipeTo(child.stdin).catch(() => {});
  const result = await child.output();
  await feeding;
  clearTimeout(timer);
  const stdout = new TextDecoder().decode(result.stdout);
  const stderr = new TextDecoder().decode(result.stderr);
  return { code: result.code, stdout, stderr, output: stdout + stderr, bytes: result.stdout };
}
