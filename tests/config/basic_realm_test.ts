import assert from "node:assert/strict";
import { assertLines, configFolder } from "../support/config.ts";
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

Deno.test("a users file that is empty at the start draws a warning", async () => {
  await using folder = await configFolder();
  await folder.write("users.xml", "\n");
  const config = '<gumdrop><realm href="users.xml"/><service class="health"/></gumdrop>';
  assertLines((await folder.check(config)).warnings, [/^gumdroprc:1: users.xml is empty; /]);
  await folder.write("users.xml", "<realm/>");
  assertLines((await folder.check(config)).warnings, []);
});
