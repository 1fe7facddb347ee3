import assert from "node:assert/strict";
import { interopTest, run } from "../support/programs.ts";
import { PASSWORDS, startServer, testUsers } from "../support/server.ts";
import { tempDir } from "../support/temp.ts";

interopTest("litmus passes all five WebDAV suites behind a login", ["litmus"], async () => {
  await using root = await tempDir();
  await using server = await startServer({
    realm: { user: await testUsers() },
    service: [{
      type: "webdav",
      addresses: "127.0.0.1",
      "root-path": root.path,
      "allow-write": true,
      "allow-plaintext-login": true,
      "webdav-enabled": true,
      listener: { port: 0 },
    }],
  });
  const url = `http://127.0.0.1:${server.listeners[0].endpoints[0].port}/`;
  const anonymous = await fetch(url, { method: "PROPFIND" });
  await anonymous.body?.cancel();
  assert.equal(anonymous.status, 401);
  const args = ["--keep-going", url, "alice", PASSWORDS.alice];
  const { output } = await run("litmus", args, { cwd: server.dir.path });
  assert.equal(output.match(/ 0 failed\. 100\.0%/g)?.length, 5, output);
  assert.doesNotMatch(output, /WARNING|SKIPPED/);
});
