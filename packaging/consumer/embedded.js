// A Deno program that starts the server from the installed package.
import assert from "node:assert/strict";
import { serve } from "@gumdrop/gumdrop";

await using server = await serve({
  service: [{ type: "health", addresses: "127.0.0.1", port: 0 }],
});
const response = await fetch(`http://127.0.0.1:${server.port("health")}/readyz`);
assert.equal(response.status, 200, await response.text());
console.log("The embedded server answers on Deno.");
