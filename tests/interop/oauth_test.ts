import assert from "node:assert/strict";
import { AUDIENCE, CLIENT, startOidc } from "../support/oidc.ts";
import { interopTest, run } from "../support/programs.ts";
import { startMailServer } from "../support/server.ts";
import { dialTls } from "../support/sockets.ts";

const LOGIN_DENIED = 67;
const MESSAGE = "From: a@example.com\r\nSubject: By token\r\n\r\nHello\r\n";
const PYTHON = `
import imaplib, smtplib, ssl, sys
imap, smtp, ca, token = sys.argv[1:]
tls = ssl.create_default_context(cafile=ca)
def say(token): return "user=alice@example.com\\1auth=Bearer %s\\1\\1" % token
box = imaplib.IMAP4_SSL("localhost", int(imap), ssl_context=tls)
try: box.authenticate("XOAUTH2", lambda error: "" if error else say("python"))
except box.error as error: print(error)
print(box.authenticate("XOAUTH2", lambda _: say(token))[0])
out = smtplib.SMTP_SSL("localhost", int(smtp), context=tls)
out.ehlo()
print(out.auth("XOAUTH2", lambda: say(token))[0])
`;

interopTest("logins with oidc-provider's tokens", ["curl", "msmtp", "python3"], async (t) => {
  await using oidc = await startOidc();
  const realm = {
    "type": "oauth",
    "issuer": oidc.url,
    "audience": AUDIENCE,
    "required-scopes": "mail",
    "domains": "example.com",
    "recipients-file": "recipients.txt",
    "scope-mapping": { admin: "send-as" },
    ...CLIENT,
  };
  await using server = await startMailServer({ realm });
  const port = (protocol) => server.port(protocol, "tls");
  const jwt = await oidc.token("alice");
  const opaque = await oidc.token("alice", { format: "opaque" });
  const curl = (protocol, mechanism, token, path = "", args = [], user = "alice@example.com") =>
    run("curl", [
      ...["-sS", "--noproxy", "*", "--cacert", server.caFile, "-u", user, "--oauth2-bearer", token],
      ...["--login-options", `AUTH=${mechanism}`, ...args],
      `${protocol}s://localhost:${port(protocol)}/${path}`,
    ], { input: MESSAGE });
  const send = (mechanism, token, from = "alice", to = "alice") =>
    curl("smtp", mechanism, token, "", [
      ...["--mail-from", `${from}@example.com`, "--mail-rcpt", `${to}@example.com`, "-T", "-"],
    ]);
  const bearer = (token) => btoa(`n,,\x01auth=Bearer ${token}\x01\x01`);

  for (const [mechanism, token] of [["OAUTHBEARER", jwt], ["XOAUTH2", opaque]]) {
    await t.step(`curl sends and reads mail with ${mechanism}`, async () => {
      assert.equal((await send(mechanism, token)).output, "");
      assert.match((await curl("imap", mechanism, token, "INBOX;UID=1")).output, /By token/);
      assert.match((await curl("pop3", mechanism, token, "1")).output, /By token/);
      for (const protocol of ["smtp", "imap", "pop3"]) {
        const { code, output } = await curl(protocol, mechanism, "wrong");
        assert.equal(code, LOGIN_DENIED, output);
      }
      assert.equal((await curl("imap", mechanism, token, "", [], "bob")).code, LOGIN_DENIED);
    });
    await t.step(`msmtp submits with ${mechanism}`, async () => {
      const msmtp = (token) =>
        run("msmtp", [
          ...["--host=localhost", `--port=${server.port("smtp", "starttls")}`, "--tls=on"],
          ...[`--tls-trust-file=${server.caFile}`, `--auth=${mechanism.toLowerCase()}`],
          ...["--user=alice", `--passwordeval=echo ${token}`, "--from=alice@example.com"],
          "alice@example.com",
        ], { input: MESSAGE });
      assert.equal((await msmtp(token)).output, "");
      assert.match((await msmtp("wrong")).output, /authentication failed/);
    });
  }

  await t.step("Python's imaplib and smtplib log in", async () => {
    const args = ["-c", PYTHON, `${port("imap")}`, `${port("smtp")}`, server.caFile, jwt];
    assert.match((await run("python3", args)).output, /^\[AUTHENTICATIONFAILED\].*\nOK\n235\n$/);
  });

  await t.step("only the token with the role may send as another", async () => {
    const admin = await oidc.token("alice", { scope: "mail send-as" });
    assert.equal((await send("XOAUTH2", admin, "boss")).output, "");
    assert.match((await send("XOAUTH2", jwt, "boss")).output, /550/);
  });

  await t.step("a user gets mail from the first login on", async () => {
    assert.match((await send("XOAUTH2", jwt, "alice", "carol")).output, /550/);
    const carol = await oidc.token("carol");
    assert.equal((await curl("imap", "XOAUTH2", carol, "", [], "carol")).code, 0);
    assert.equal((await send("XOAUTH2", jwt, "alice", "Carol")).output, "");
  });

  await t.step("a token of 16 KB passes inline, and an outage is temporary", async () => {
    const long = await oidc.token("alice", { scope: `mail ${"x".repeat(12_000)}` });
    for (
      const [protocol, opening, command, outage, success] of [
        ["smtp", "C: EHLO me\nS* 250 ...", "AUTH", "454 ...", "235 ..."],
        ["imap", "", "a AUTHENTICATE", "a NO [UNAVAILABLE]...", "a OK ..."],
        ["pop3", "", "AUTH", "-ERR [SYS/TEMP]...", "+OK..."],
      ]
    ) {
      await using client = await dialTls(port(protocol));
      oidc.down = true;
      await client.play(`S: ...\n${opening}
        C: ${command} OAUTHBEARER ${bearer(opaque)}
        S: ${outage}
        C: ${command} OAUTHBEARER ${bearer(long)}
        S* ${success}`).finally(() => oidc.down = false);
    }
  });

  await t.step("a bad token gets advice, and fails after the client's answer", async () => {
    await oidc.revoke(opaque);
    for (
      const [token, status] of [
        [opaque, "invalid_token"],
        [await oidc.refreshToken("alice"), "invalid_token"],
        [await oidc.token("alice", { audience: "https://wiki.example.com" }), "invalid_token"],
        [await oidc.token("alice", { scope: "wiki" }), "insufficient_scope"],
      ]
    ) {
      await using fresh = await startMailServer({ realm });
      await using client = await dialTls(fresh.port("imap", "tls"));
      await client.play(`S: * OK ...\nC: a AUTHENTICATE OAUTHBEARER ${bearer(token)}`);
      assert.deepEqual(JSON.parse(atob((await client.expect("+ ...")).slice(2))), {
        status,
        "scope": "mail",
        "openid-configuration": `${oidc.url}/.well-known/openid-configuration`,
      });
      await client.play("C: AQ==\nS: a NO [AUTHENTICATIONFAILED]...");
      assert.ok(!JSON.stringify([fresh.records, fresh.emitted]).includes(token));
    }
  });
});
