import assert from "node:assert/strict";
import { startServer } from "../../../support/server.ts";

Deno.test("other spellings of a protected path do not reach the application", async () => {
  await using app = Deno.serve(
    { hostname: "127.0.0.1", port: 0, onListen() {} },
    () => new Response(),
  );
  const context = {
    proxy: `http://127.0.0.1:${app.addr.port}/`,
    constraint: { paths: ["/admin/*", "/keys"], deny: true },
  };
  await using server = await startServer({
    service: [{
      type: "http",
      addresses: "127.0.0.1",
      listener: { port: 0 },
      context: [context, { ...context, path: "/exact", "proxy-exact-paths": true }],
    }],
  });
  const expected = {
    "/ADMIN/x": 403,
    "/keys/": 403,
    "/Keys/": 403,
    "/Page/": 200,
    "/": 200,
    "/exact/ADMIN/x": 200,
    "/exact/admin/x": 403,
  };
  for (const [path, status] of Object.entries(expected)) {
    const response = await fetch(
      `http://127.0.0.1:${server.listeners[0].endpoints[0].port}${path}`,
    );
    await response.body?.cancel();
    assert.equal(response.status, status, path);
  }
});
