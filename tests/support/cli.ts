import { fileURLToPath } from "node:url";
import { run } from "./programs.ts";

const MAIN = ["run", "-A", "--quiet", fileURLToPath(new URL("../../main.ts", import.meta.url))];

/** Runs `gumdrop ARGS` to its end. */
export function gumdrop(args: string[], options: Parameters<typeof run>[2] = {}) {
  return run(Deno.execPath(), [...MAIN, ...args], options);
}

/** Starts `gumdrop ARGS` and waits for `ready`, for `await using`. */
export async function gumdropServing(args: string[], options: Deno.CommandOptions = {}) {
  const child = new Deno.Command(Deno.execPath(), {
    args: [...MAIN, ...args],
    stdout: "piped",
    stderr: "piped",
    ...options,
  }).spawn();
  const stderr = new Response(child.stderr).text();
  let stdout = "";
  for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
    stdout += text;
    if (/^ready$/m.test(stdout)) break;
  }
  if (!/^ready$/m.test(stdout)) throw new Error(`gumdrop did not start: ${await stderr}`);
  let stopping: Promise<{ code: number; stderr: string }> | undefined;
  const stop = (signal: Deno.Signal = "SIGTERM") =>
    stopping ??= (async () => {
      child.kill(signal);
      return { code: (await child.status).code, stderr: await stderr };
    })();
  return { pid: child.pid, stdout, stop, [Symbol.asyncDispose]: async () => void await stop() };
}
