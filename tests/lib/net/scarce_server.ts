// Run by exhaustion_test.ts under a low descriptor limit. Prints its port, and stops with stdin.
import { type Mode, startServer } from "./fixture.ts";

await using server = await startServer(Deno.args[0] as Mode);
console.log(String(server.port));
await Deno.stdin.read(new Uint8Array(1));
