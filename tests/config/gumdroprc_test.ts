/** Each security setting of a gumdroprc, from the file to its effect on a socket. */
import assert from "node:assert/strict";
import { testCa } from "../support/certificates.ts";
import { configFolder } from "../support/config.ts";
import { interopTest, run } from "../support/programs.ts";
import { dial, dialTls } from "../support/sockets.ts";

const KEY = `cert-file="server.pem" key-file="server-key.pem"`;
const property = (name: string, value: string | number) =>
  `<property name="${name}">${value}</property>`;

async function imap(
  onService: string,
  listener = `<listener port="0" secure="true" ${KEY}/>`,
  prepare?,
) {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(await configFolder());
  await prepare?.(folder);
  const { fingerprint } = await (await testCa()).client("ann");
  const server = stack.use(
    await folder.serve(`<gumdrop>
      <realm id="people" class="org.bluezoo.gumdrop.auth.BasicRealm">
        <group id="mail" name="imap-read pop3-read"/>
        <user name="ann" password="one" groups="#mail" cert-fingerprint="${fingerprint}"/>
        <user name="ben" password="two" roles="guest"/>
      </realm>
      <mailbox-factory class="org.bluezoo.gumdrop.mailbox.maildir.MaildirMailboxFactory">
        <property name="base-directory" path="mail"/>
      </mailbox-factory>
      <service id="post" class="org.bluezoo.gumdrop.imap.DefaultIMAPService" addresses="127.0.0.1">
        <property name="realm" ref="#people"/>
        ${onService}
        ${listener}
      </service>
    </gumdrop>`),
  );
  const owned = stack.move();
  const { port } = server.listeners[0].endpoints[0];
  return { port, emitted: folder.emitted, [Symbol.asyncDispose]: () => owned.disposeAsync() };
}

const CLEAR = `<listener port="0" ${KEY}/>`;

Deno.test("blocked-networks is checked first, then allowed-networks", async () => {
  await using server = await imap(
    property("allowed-networks", "\n 127.0.0.0/30,2001:db8::/32 \n") +
      property("blocked-networks", "127.0.0.2/32"),
    CLEAR,
  );
  for (
    const [from, script] of [["127.0.0.1", "S: * OK ..."], ["127.0.0.2", "CLOSED"], [
      "127.0.0.9",
      "CLOSED",
    ]]
  ) {
    await using client = await dial(server.port, { from });
    await client.play(script);
  }
  const rejected = server.emitted("CONNECTION_REJECTED");
  assert.deepEqual(rejected.map(({ service, address }) => `${service} ${address}`), [
    "post 127.0.0.2",
    "post 127.0.0.9",
  ]);
});

for (
  const [name, value] of [["max-connections", 1], ["max-connections-per-ip", 1], [
    "rate-limit",
    "1/1h",
  ]]
) {
  Deno.test(`${name} refuses only the extra connection`, async () => {
    await using server = await imap(property(name, value), CLEAR);
    await using first = await dial(server.port);
    await first.expect("* OK ...");
    await using second = await dial(server.port);
    await second.play("S: * BYE ...\nCLOSED");
    await first.play("C: a NOOP\nS: a OK ...");
    assert.equal(server.emitted("CONNECTION_REJECTED")[0].category, "RATE_LIMITED");
  });
}

Deno.test("max-auth-failures locks, and required-role is enforced", async () => {
  await using server = await imap(
    property("max-auth-failures", 2) + property("auth-lockout-time", "7m") +
      property("required-role", "imap-read"),
  );
  await using client = await dialTls(server.port);
  await client.play(`
    S: * OK ...
    C: a LOGIN ben two
    S: a NO [AUTHORIZATIONFAILED] ...
    C: b LOGIN ben x
    S: b NO [AUTHENTICATIONFAILED] ...
    C: c LOGIN ben y
    S: c NO [AUTHENTICATIONFAILED] ...
    C: d LOGIN ben two
    S: d NO [UNAVAILABLE] ...
    C: e LOGIN ann one
    S: e OK ...
  `);
  assert.match(server.emitted("AUTH_LOCKED")[0].reason, /420 s/);
});

Deno.test("a password in clear needs allow-plaintext-login, and require-tls overrules it", async () => {
  const allow = property("allow-plaintext-login", "true");
  for (
    const [settings, reply] of [["", "NO"], [allow, "OK"], [
      allow + property("require-tls", "true"),
      "NO",
    ]]
  ) {
    await using server = await imap(settings, CLEAR);
    await using client = await dial(server.port);
    await client.play(`S: * OK ...\nC: a LOGIN ann one\nS: a ${reply} ...`);
  }
});

for (
  const name of [
    "read-timeout",
    "login-timeout",
    "idle-timeout",
    "command-timeout",
    "connection-timeout",
  ]
) {
  Deno.test(`${name} ends a connection that stalls`, async () => {
    await using server = await imap(property(name, "50ms"), CLEAR);
    await using client = await dial(server.port);
    if (name === "command-timeout") await client.sendRaw("a NO");
    if (name === "connection-timeout") await client.play("S: * OK ...\nC: a STARTTLS\nS: a OK ...");
    else await client.play("S: * OK ...\nS: * BYE ...");
    await client.expectClosed();
  });
}

interopTest(
  "keystores, SNI and client certificates, as gumdroprc has them",
  ["openssl", "keytool"],
  async () => {
    const ca = await testCa();
    const other = await ca.issueServer(["*.example.com"]);
    const makeStores = async ({ path: cwd, write }) => {
      await write("other.pem", other.certificatePem + other.keyPem);
      const commands = [
        "openssl pkcs12 -export -in other.pem -name wild -out keys.p12 -passout pass:secret",
        "openssl pkcs12 -export -in server.pem -inkey server-key.pem -name usual -out b.p12 -passout pass:secret",
        "keytool -importkeystore -srckeystore b.p12 -srcstorepass secret -destkeystore keys.p12 -deststorepass secret",
        "openssl pkcs12 -export -nokeys -in ca.pem -out trust.p12 -passout pass:secret",
      ];
      const { code, output } = await run("sh", ["-ec", commands.join("\n")], { cwd });
      assert.equal(code, 0, output);
    };
    await using server = await imap(
      "",
      `<listener class="org.bluezoo.gumdrop.imap.IMAPListener" port="0">
      ${property("keystore-file", "keys.p12") + property("keystore-pass", "secret")}
      ${property("truststore-file", "trust.p12") + property("truststore-pass", "secret")}
      ${property("need-client-auth", "true") + property("sni-default-alias", "usual")}
      <property name="sniHostnames"><map><entry key="*.example.com" value="wild"/></map></property>
    </listener>`,
      makeStores,
    );
    const { certificatePem: cert, keyPem: key } = await ca.client("ann");
    for (const [servername, expected] of [["mail.example.com", other], ["localhost", ca.server]]) {
      await using client = await dial(server.port);
      await client.play("S: * OK ...\nC: a STARTTLS\nS: a OK ...");
      await client.startTls({ servername, cert, key, ca: ca.caPem });
      assert.deepEqual(
        new Uint8Array(client.tlsSocket.getPeerCertificate().raw),
        new Uint8Array(expected.der),
      );
      await client.play("C: b AUTHENTICATE EXTERNAL =\nS: b OK ...");
    }
  },
);
