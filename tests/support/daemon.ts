import { findProgram } from "./programs.ts";

export function freePort() {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** Starts a program, and resolves once `ready` appears in its output. */
export async function launch(program: string, args: string[], ready: RegExp) {
  const child = new Deno.Command(findProgram(program)!, { args, stdout: "piped", stderr: "piped" })
    .spawn();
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
    async stop(signal: Deno.Signal = "SIGTERM") {
      if (running) child.kill(signal);
      running = false;
      await ended;
    },
  };
}

/** Polls until the condition holds. */
export async function until(condition: () => boolean | Promise<boolean>) {
  for (const end = Date.now() + 60_000; !await condition();) {
    if (Date.now() > end) throw new Error(`it never came true: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}
