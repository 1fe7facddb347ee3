import { setTimeout as sleep } from "node:timers/promises";
import { findProgram } from "./programs.ts";

/** Starts a program, and resolves once `ready` appears in its output. */
export async function launch(program: string, args: string[], ready: RegExp, env = {}) {
  const options = { args, env, stdin: "null", stdout: "piped", stderr: "piped" } as const;
  const child = new Deno.Command(findProgram(program)!, options).spawn();
  const started = Promise.withResolvers<void>();
  let output = "";
  let running = true;
  const ended = Promise.all([child.stdout, child.stderr].map(async (stream) => {
    for await (const text of stream.pipeThrough(new TextDecoderStream())) {
      if (ready.test(output += text)) started.resolve();
    }
  })).then(async () => {
    running = false;
    await child.status;
    started.reject(new Error(`${program} did not start: ${output}`));
  });
  await started.promise;
  return {
    pid: child.pid,
    output: () => output,
    isRunning: () => running,
    async stop(signal: Deno.Signal = "SIGTERM") {
      if (running) child.kill(signal);
      running = false;
      await ended;
    },
  };
}

/** Polls `look`, and gives its first truthy result. */
export async function until<T>(look: () => T | Promise<T>): Promise<NonNullable<T>> {
  for (const end = Date.now() + 60_000; Date.now() < end; await sleep(10)) {
    const result = await look();
    if (result) return result;
  }
  throw new Error(`it never came true: ${look}`);
}
