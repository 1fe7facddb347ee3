import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { dial } from "../../support/sockets.ts";

const DESCRIPTORS = 100;
const SERVER = fileURLToPath(new URL("scarce_server.ts", import.meta.url));

for (const mode of ["clear", "starttls"]) {
  Deno.test(`${mode}: a listener that runs out of descriptors recovers`, async () => {
    const script = `ulimit -n ${DESCRIPTORS} && exec "$0" run -A --no-check "$1" ${mode}`;
    await using child = new Deno.Command("/bin/sh", {
      args: ["-c", script, Deno.execPath(), SERVER],
      stdin: "piped",
      stdout: "piped",
    }).spawn();
    const output = child.stdout.getReader();
    const port = Number(new TextDecoder().decode((await output.read()).value));
    await output.cancel();
    const crowd = [];
    for (let i = 0; i < DESCRIPTORS; i++) crowd.push(await dial(port));
    await using last = await dial(port);
    await crowd[0].play("S: hello\nC: one\nS: echo one\nC: two\nS: echo two");
    for (const talker of crowd) await talker[Symbol.asyncDispose]();
    await last.play("S: hello\nC: one\nS: echo one");
    await child.stdin.close();
    assert.equal((await child.status).code, 0);
  });
}
