import assert from "node:assert/strict";
import { startMailServer, testUsers } from "../support/server.ts";
import { dialTls } from "../support/sockets.ts";

async function saltOfStranger(realm) {
  await using server = await startMailServer({ realm });
  await using client = await dialTls(server.port("imap", "tls"));
  await client.play(`S: * OK ...\nC: a AUTHENTICATE SCRAM-SHA-256 ${btoa("n,,n=nobody,r=abc")}`);
  return /,s=([^,]+)/.exec(atob((await client.expect("+ ...")).slice(2)))[1];
}

Deno.test("with decoy-key, an unknown name keeps its salt when users come and go", async () => {
  const user = await testUsers();
  const salt = await saltOfStranger({ user, "decoy-key": "one" });
  assert.equal(await saltOfStranger({ "user": user.slice(1), "decoy-key": "one" }), salt);
  assert.notEqual(await saltOfStranger({ user, "decoy-key": "two" }), salt);
});
