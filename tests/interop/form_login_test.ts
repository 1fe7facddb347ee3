import assert from "node:assert/strict";
import { launchBrowser } from "../support/browser.ts";
import { interopTest } from "../support/programs.ts";
import { startServer, testService, testUsers } from "../support/server.ts";

const FILES = {
  "java/WEB-INF/web.xml": `<web-app>
    <security-constraint>
      <web-resource-collection><url-pattern>/*</url-pattern></web-resource-collection>
      <auth-constraint><role-name>admin</role-name></auth-constraint>
    </security-constraint>
    <login-config><auth-method>FORM</auth-method><form-login-config>
      <form-login-page>/WEB-INF/login.html</form-login-page>
    </form-login-config></login-config>
  </web-app>`,
  "java/WEB-INF/login.html": `<h1>Our own page</h1><form method="post" action="j_security_check">
    <input name="j_username"><input name="j_password" type="password"><button>Go</button></form>`,
  "java/deep/report.html": "<h1>Report</h1>",
  "wiki/index.html": "<h1>Wiki</h1>",
};

interopTest("Chromium logs in by form, across contexts, and out", ["chromium"], async () => {
  await using server = await startServer({
    realm: { user: await testUsers() },
    service: [testService("http", {
      mechanisms: "sso form",
      context: [
        { path: "/java", root: "java" },
        { path: "/wiki", root: "wiki", constraint: [{ paths: "/*", roles: "*" }] },
      ],
    })],
  }, FILES);
  await using browser = await launchBrowser();
  const page = await browser.newPage();
  const origin = `https://localhost:${server.port("http", "tls")}`;
  const heading = () => page.textContent("h1");
  const submit = () => Promise.all([page.waitForEvent("load"), page.click("button")]);
  const logIn = async (user: string, password: string) => {
    await page.fill("[name=j_username]", user);
    await page.fill("[name=j_password]", password);
    await submit();
  };

  await page.goto(`${origin}/java/deep/report.html?year=1`);
  assert.equal(await heading(), "Our own page");
  await logIn("admin", "mistyped");
  assert.match(await page.textContent("[role=alert]"), /wrong/);
  await logIn("admin", "sesame");
  assert.equal(page.url(), `${origin}/java/deep/report.html?year=1`);
  assert.equal(await heading(), "Report");
  assert.equal(await page.evaluate("document.cookie"), "");

  await page.goto(`${origin}/wiki/`);
  assert.equal(await heading(), "Wiki");
  await page.goto(`${origin}/wiki/j_security_logout`);
  await submit();
  assert.equal(await heading(), "Log in");
  await page.goto(`${origin}/java/deep/report.html`);
  assert.equal(await heading(), "Our own page");
});
