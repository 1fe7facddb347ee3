import assert from "node:assert/strict";
import { gumdrop } from "../support/cli.ts";
import { tempDir } from "../support/temp.ts";

Deno.test("queue says why a service that only delivers locally has none", async () => {
  await using dir = await tempDir();
  const config = await dir.write("c.toml", '[[service]]\ntype = "smtp"\nlocal-domain = "a.test"');
  const { code, stderr } = await gumdrop(["queue", "--config", config]);
  assert.equal(code, 1);
  assert.match(stderr, /has no relay service/);
});
