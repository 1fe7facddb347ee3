import assert from "node:assert/strict";
import { PAGE_ASSETS } from "../../protocols/manager/page/assets.ts";
import { filesBelow, ROOT } from "../../scripts/support/project.ts";
import { launchBrowser } from "../support/browser.ts";
import { interopTest } from "../support/programs.ts";
import { startServer, testService, testUsers } from "../support/server.ts";
import { dialTls } from "../support/sockets.ts";

const MARKUP = "<img/src=x/onerror=alert(1)><b>eve";

Deno.test("every file of the manager's page is embedded, and none parses text as markup", () => {
  const files = filesBelow(`${ROOT}/protocols/manager/page`)
    .filter((name) => name !== "assets.ts")
    .map((name) => name === "index.html" ? "/" : `/${name}`);
  assert.deepEqual(Object.keys(PAGE_ASSETS).sort(), files.sort());
  for (const { body } of Object.values(PAGE_ASSETS)) {
    assert.doesNotMatch(body, /(inner|outer|Adjacent)HTML|document\.write/);
  }
});

interopTest("an operator uses the manager's page in Chromium", ["chromium"], async () => {
  // A smarthost that hangs up keeps mail in the queue.
  using smarthost = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const hangUp = async () => {
    for await (const connection of smarthost) connection.close();
  };
  hangUp();
  const users = (await testUsers()).map((user) =>
    user.name === "admin" ? { ...user, roles: ["manager"] } : user
  );
  await using server = await startServer({
    "realm": { user: users },
    "mailbox-factory": { "base-directory": "mail" },
    "service": [
      testService("pop3", { "max-auth-failures": 1 }),
      testService("relay", {
        "local-domain": "example.com",
        "smarthost": "127.0.0.1",
        "relay-port": smarthost.addr.port,
      }),
      testService("manager", { listener: [{ port: 0, secure: true }] }),
    ],
  });
  async function pop3(user, password, reply) {
    const client = await dialTls(server.port("pop3", "tls"));
    await client.play(`S: +OK ...\nC: AUTH PLAIN ${btoa(`\0${user}\0${password}`)}`);
    await client.expect(reply);
    return client;
  }
  const tryLogin = async (...args) => await (await pop3(...args))[Symbol.asyncDispose]();

  await using browser = await launchBrowser();
  const page = await browser.newPage();
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("console", (message) => {
    if (/Content.Security|Trusted/i.test(message.text())) complaints.push(message.text());
  });
  const see = (text) => page.getByText(text).filter({ visible: true }).first().waitFor();
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  const open = (view) => page.click(`nav a[href="#${view}"]`);

  await page.goto(`https://localhost:${server.listeners.at(-1).endpoints[0].port}/`);
  await page.fill("[name=j_username]", "admin");
  await page.fill("[name=j_password]", "sesame");
  await page.click("button");
  await see("Live");

  // The feed and the chart follow by themselves, and markup in a name stays text.
  await tryLogin(MARKUP, "guess", /^-ERR/);
  await tryLogin("bob", "guess", /^-ERR/);
  await see(MARKUP);
  await page.locator(".chart rect.bad").first().waitFor();
  assert.equal(await page.locator("main img, main b").count(), 0);

  await page.locator(".chart svg").press("ArrowLeft");
  assert.match(await page.textContent("figcaption"), /\d logged in, \d failed/);

  await page.getByLabel("Search events").fill("bob");
  await page.getByText(MARKUP).first().waitFor({ state: "detached" });
  await page.getByLabel("Event", { exact: true }).selectOption("AUTH_SUCCESS");
  await see("No events match");

  await open("lockouts");
  await page.getByRole("link", { name: MARKUP }).click();
  await page.locator(".verdict", { hasText: "Locked out" }).waitFor();
  assert.equal(await page.getByLabel("User", { exact: true }).inputValue(), MARKUP);
  assert.equal(await page.locator("main img, main b").count(), 0);
  await page.getByLabel("Address", { exact: true }).fill("not an address");
  await press("Explain");
  await page.getByRole("alert").waitFor();

  await open("lockouts");
  await tryLogin("bob", "builder", /^-ERR/);
  await press("Unlock bob at 127.0.0.1");
  await see("Lifted 1 lock.");
  await using bob = await pop3("bob", "builder", /^\+OK/);

  await open("connections");
  await press("Disconnect user bob");
  await press("Cancel");
  await bob.play("C: NOOP\nS: +OK...");
  await press("Disconnect user bob");
  await press("Disconnect user");
  await see("Ended 1 connection.");
  await bob.expectClosed();
  await page.getByLabel("User", { exact: true }).fill("nobody");
  await press("Filter");
  await see("No connection matches");
  await page.getByRole("button", { name: "Disconnect user nobody" }).waitFor();

  await open("listeners");
  await see(/days? left/);

  await page.context().setOffline(true);
  await open("activity");
  await see("The server does not answer.");
  await page.context().setOffline(false);

  await open("queue");
  await see("The queue is empty");
  await using smtp = await dialTls(server.port("smtp", "tls"));
  for (
    const line of [
      "EHLO client.test",
      `AUTH PLAIN ${btoa("\0alice\0wonderland")}`,
      "MAIL FROM:<alice@example.com>",
      "RCPT TO:<carol@far.test>",
      "DATA",
      "From: alice@example.com\r\n\r\nHello\r\n.",
    ]
  ) {
    await smtp.until(/^[23]\d\d /);
    await smtp.send(line);
  }
  await smtp.expect(/^250 /);
  await page.locator('[data-title="Attempts"]', { hasText: "1" }).waitFor();
  await press("Retry the message from alice@example.com");
  await page.locator('[data-title="Attempts"]', { hasText: "2" }).waitFor();
  await page.setViewportSize({ width: 360, height: 640 });
  assert.ok(await page.evaluate("document.documentElement.scrollWidth <= innerWidth"));
  await press("Drop the message from alice@example.com");
  await press("Drop");
  await see("The queue is empty");

  await press("Log out");
  await page.locator("[name=j_username]").waitFor();
  assert.deepEqual(complaints, []);
});
