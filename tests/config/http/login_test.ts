import assert from "node:assert/strict";
import { assertLines, configFolder } from "../../support/config.ts";

const config = (settings, root = "plain") =>
  `[realm]
user = [{ name = "alice", password = "x" }]
[[service]]
type = "http"
cert-file = "server.pem"
key-file = "server-key.pem"
listener = [{ secure = true }]
context = [{ root = "${root}", constraint = { paths = "/*", roles = "*" } }]
${settings}`;

Deno.test("the HTTP mechanisms follow the settings and web.xml", async () => {
  await using folder = await configFolder();
  await Deno.mkdir(`${folder.path}/plain`);
  await Deno.mkdir(`${folder.path}/app/WEB-INF`, { recursive: true });
  await folder.write(
    "app/WEB-INF/web.xml",
    "<web-app><login-config><auth-method>FORM</auth-method></login-config></web-app>",
  );
  const logins = async (...args) => (await folder.check(config(...args))).listeners[0].logins;
  assert.equal(await logins(""), "digest basic");
  assert.equal(await logins('mechanisms = "none"'), "none");
  assert.equal(await logins('mechanisms = "basic form sso"', "app"), "sso form");
  for (
    const [text, error] of [
      [config('mechanisms = "basic"', "app"), /auth-method needs form/],
      [config('mechanisms = "negotiate"'), /cannot work: .*gssapi-keytab/],
      [config('identity-header = "X-User"'), /needed together/],
    ]
  ) assertLines(await folder.errors(text), [error]);
});
