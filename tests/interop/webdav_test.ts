import assert from "node:assert/strict";
import { RootedFileSystem } from "../../lib/files/rooted.ts";
import { listen } from "../../lib/net/listener.ts";
import { front } from "../../protocols/http/front.ts";
import { httpProtocol } from "../../protocols/http/server.ts";
import { webdav } from "../../protocols/http/webdav/webdav.ts";
import { LIMITS } from "../protocols/http/h1/fixture.ts";
import { recordingLog } from "../support/log.ts";
import { interopTest, run } from "../support/programs.ts";
import { tempDir } from "../support/temp.ts";

interopTest("litmus passes all five WebDAV suites", ["litmus"], async () => {
  await using root = await tempDir();
  await using logs = await tempDir();
  const files = await RootedFileSystem.open(root.path);
  const content = webdav(files, { allowWrite: true, webdavEnabled: true });
  const respond = front((request, env) =>
    content({ request, env, contextPath: "", path: env.path, permits: () => true })
  );
  const listener = await listen({
    service: "webdav",
    protocol: httpProtocol({ respond, limits: LIMITS }),
    bind: { addresses: ["127.0.0.1"], port: 0 },
    guard: { admit: () => ({ admitted: true, release() {} }) },
    ...recordingLog(),
  });
  try {
    const url = `http://127.0.0.1:${listener.endpoints[0].port}/`;
    const { output } = await run("litmus", ["--keep-going", url], { cwd: logs.path });
    assert.equal(output.match(/ 0 failed\. 100\.0%/g)?.length, 5, output);
    assert.doesNotMatch(output, /WARNING|SKIPPED/);
  } finally {
    await listener.close(0);
  }
});
