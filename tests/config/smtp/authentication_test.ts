import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { assertLines, configFolder } from "../../support/config.ts";
import { startDns } from "../../support/dns.ts";
import { interopTest, run } from "../../support/programs.ts";
import { startMailServer } from "../../support/server.ts";

const pem = (type, options = {}) =>
  generateKeyPairSync(type, options).privateKey.export({ type: "pkcs8", format: "pem" });

const config = (...keys) => `
[mailbox-factory]
base-directory = "mail"
[realm]
type = "basic"
href = "users.xml"
[[service]]
type = "smtp"
local-domain = "example.com"
enforce-dmarc = true
${
  keys.map(([selector, file]) =>
    `[[service.dkim]]\ndomain = "example.com"\nselector = "${selector}"\nkey-file = "${file}"`
  ).join("\n")
}
[[service.listener]]
port = 2525
`;

Deno.test("check prints the DKIM record to publish, and refuses keys that cannot sign", async () => {
  await using dir = await configFolder();
  await dir.write("users.xml", "<realm/>");
  await dir.write("ed.pem", pem("ed25519"));
  const [listener] = (await dir.check(config(["one", "ed.pem"]))).listeners;
  assert.match(
    listener.dkim,
    /^one\._domainkey\.example\.com\. IN TXT "v=DKIM1; k=ed25519; p=[\w+/]{43}="$/,
  );
  assert.match(listener.senders, /p=reject is enforced/);
  assert.match(listener.weaknesses.join(), /add an RSA key for example\.com/);

  const keys = [["a", "server-key.pem"], ["b", "ca.pem"], ["c", "ed.pem"], ["c", "ed.pem"]];
  assertLines(await dir.errors(config(...keys)), [
    /RSA or Ed25519, not ec/,
    /expected a private key in PEM/,
    /two DKIM keys for c\._domainkey\.example\.com/,
  ]);
});

interopTest("a server signs for its users and refuses forgeries of them", ["curl"], async () => {
  await using dns = startDns({ "_dmarc.example.com": { TXT: ["v=DMARC1; p=reject"] } });
  const dkim = [{ "domain": "example.com", "selector": "one", "key-file": "ed.pem" }];
  await using server = await startMailServer({
    smtp: { dkim, "enforce-dmarc": true, "dns-server": dns.server },
    files: { "ed.pem": pem("ed25519") },
  });
  const send = async (from, ...login) =>
    (await run("curl", [
      ...["-q", "-v", "--noproxy", "*", "--cacert", server.caFile, "-T", "-", ...login],
      ...["--mail-from", "alice@example.com", "--mail-rcpt", "bob@example.com"],
      `smtps://127.0.0.1:${server.port("smtp", "tls")}`,
    ], { input: `From: ${from}\r\n\r\nHello\r\n` })).output;
  assert.match(await send("alice@example.com"), /< 550 5\.7\.1 Refused by the DMARC/);
  assert.match(await send("bob@example.com", "-u", "alice:wonderland"), /< 550 5\.7\.1/);
  assert.match(await send("alice@example.com", "-u", "alice:wonderland"), /< 250 2\.0\.0/);
  assert.match(await send("carol@example.net"), /< 250 2\.0\.0/);

  const added = [];
  for (const part of ["new", "cur"]) {
    const folder = `${server.dir.path}/mail/bob/${part}`;
    for await (const { name } of Deno.readDir(folder)) {
      const text = await Deno.readTextFile(`${folder}/${name}`);
      added.push(...text.match(/^(DKIM-Signature|Authentication-Results)/gm));
    }
  }
  assert.deepEqual(added.sort(), ["Authentication-Results", "DKIM-Signature"]);
});
