import assert from "node:assert/strict";
import nodemailer from "nodemailer";
import { assertLines, configFolder } from "../support/config.ts";
import { interopTest, run } from "../support/programs.ts";
import { startMailServer, startServer, testService, testUsers } from "../support/server.ts";

/** Waits until a user has that many messages, which the queue brings in its own time. */
async function inbox(server, user: string, count: number) {
  async function read() {
    const texts = [];
    // The store moves files from new to cur, so in this order none is seen twice.
    for (const part of ["cur", "new"]) {
      const folder = `${server.dir.path}/mail/${user}/${part}`;
      for await (const { name } of Deno.readDir(folder)) {
        texts.push(await Deno.readTextFile(`${folder}/${name}`));
      }
    }
    return texts;
  }
  for (let tries = 0; tries < 1500; tries++) {
    const texts = await read().catch(() => []);
    if (texts.length >= count) return texts;
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  assert.fail(JSON.stringify(server.records));
}

interopTest("one service delivers and relays for nodemailer and swaks", ["swaks"], async () => {
  await using far = await startMailServer({ smtp: { "local-domain": "far.test" } });
  await using near = await startServer({
    "realm": { user: await testUsers() },
    "mailbox-factory": { "base-directory": "mail" },
    "quota-manager": { "id": "quota", "user-quota": { admin: "0" }, "max-messages": 10 },
    "service": testService("relay", {
      "local-domain": ["example.com", "example.net"],
      "hostname": "mx.example.com",
      "quota-manager": "quota",
      "aliases": { "info@example.com": "alice", "away": "alice@far.test" },
      "send-as": { alice: "info@example.com" },
      "smarthost": "127.0.0.1",
      "relay-port": far.port("smtp", "starttls"),
      "relay-truststore-file": far.caFile,
    }),
  });
  const { rejected } = await nodemailer.createTransport({
    host: "127.0.0.1",
    port: near.port("smtp", "tls"),
    secure: true,
    tls: { ca: await Deno.readTextFile(near.caFile) },
    auth: { user: "alice", pass: "wonderland" },
  }).sendMail({
    from: "info@example.com",
    to: ["bob+x@example.net", "bob@far.test", "nobody@far.test", "admin@example.com"],
    text: "Both ways",
    dsn: { id: "order 7", return: "headers", notify: ["success", "failure"] },
  });
  assert.deepEqual(rejected, ["admin@example.com"]);
  for (const server of [near, far]) assert.match((await inbox(server, "bob", 1))[0], /Both ways/);
  const reports = (await inbox(near, "alice", 3)).join();
  assert.match(reports, /bob@far\.test\r\nAction: relayed/);
  assert.match(reports, /bob\+x@example\.net\r\nAction: delivered/);
  assert.match(reports, /nobody@far\.test\r\nAction: failed/);

  const target = ["--server", `127.0.0.1:${near.port("smtp", "starttls")}`, "--from", "a@far.test"];
  const swaks = (to) => run("swaks", [...target, "--helo", "client.test", "--to", to]);
  assert.match((await swaks("bob@far.test")).output, /550 5\.7\.1 Relaying denied/);
  assert.equal((await swaks("away@example.net")).code, 0);
  assert.match((await inbox(far, "alice", 1))[0], /^Return-Path: <a@far\.test>/);
});

Deno.test("a relay needs no mailboxes, and cannot be opened to everyone", async () => {
  await using dir = await configFolder();
  const xml = (name, properties) =>
    `<gumdrop><service class="org.bluezoo.gumdrop.smtp.${name}">${
      Object.entries(properties).map(([key, value]) =>
        `<property name="${key}">${value}</property>`
      ).join("")
    }<listener class="org.bluezoo.gumdrop.smtp.SMTPListener" port="25"/></service></gumdrop>`;
  const java = { "dns-server": "127.0.0.1", "dns-timeout": 5000, "allowed-networks": "10.0.0.0/8" };
  const { listeners } = await dir.check(xml("SimpleRelayService", java));
  assert.equal(listeners[0].relays, "for logged-in users");
  assertLines(await dir.errors(xml("SimpleRelayService", { "relay-networks": "0.0.0.0/0" })), [
    /everyone/,
  ]);
  const forwarding = { "local-domain": "example.com", "aliases.a": "a@example.org" };
  assertLines(await dir.errors(xml("LocalDeliveryService", forwarding)), [/type "relay"/]);
});
