import assert from "node:assert/strict";
import { interopTest, run } from "../support/programs.ts";
import { startMailServer } from "../support/server.ts";

const LARGE = `Subject: Grüße\r\n\r\n${`${"0123456789".repeat(7)}\r\n`.repeat(10_000)}`;
const SMALL = "Subject: small\r\n\r\n.{5}\r\n)\r\n";

/** A server with `LARGE` and `SMALL` in alice's INBOX, dropped there as by a delivery agent. */
async function serverWithMail() {
  const server = await startMailServer({
    files: { "mail/alice/new/1000000001.a.test": LARGE, "mail/alice/new/1000000002.b.test": SMALL },
  });
  return { ...server, tls: server.port("imap", "tls"), starttls: server.port("imap", "starttls") };
}

interopTest("curl lists, reads, flags and expunges", ["curl"], async () => {
  await using server = await serverWithMail();
  const curl = (url: string, ...args: string[]) =>
    run("curl", [
      "-sS",
      "--noproxy",
      "*",
      "--cacert",
      server.caFile,
      "-u",
      "alice:wonderland",
      url,
      ...args,
    ]);
  const secure = `imaps://127.0.0.1:${server.tls}`;
  const clear = `imap://127.0.0.1:${server.starttls}`;

  assert.equal((await curl(`${secure}/`)).output, '* LIST (\\HasNoChildren) "/" INBOX\r\n');
  assert.equal((await curl(`${secure}/INBOX;UID=1`)).output, LARGE);
  assert.equal((await curl(`${clear}/INBOX;MAILINDEX=2`, "--ssl-reqd")).output, SMALL);
  assert.equal((await curl(`${secure}/INBOX;UID=2;PARTIAL=9.5`)).output, "small");
  const stored = await curl(`${secure}/INBOX`, "-X", "STORE 1 +FLAGS \\Deleted");
  assert.match(stored.output, /^\* 1 FETCH \(FLAGS \((\\Deleted \\Seen|\\Seen \\Deleted)\)\)/);
  assert.equal((await curl(`${secure}/INBOX`, "-X", "EXPUNGE")).output, "* 1 EXPUNGE\r\n");

  const LOGIN_DENIED = 67;
  assert.equal((await curl(`${secure}/`, "-u", "alice:wrong")).code, LOGIN_DENIED);
  assert.equal((await curl(`${clear}/`)).code, LOGIN_DENIED);
});

interopTest("openssl s_client upgrades with STARTTLS", ["openssl"], async () => {
  await using server = await serverWithMail();
  const { stdout, output } = await run("openssl", [
    ...["s_client", "-quiet", "-starttls", "imap", "-connect", `127.0.0.1:${server.starttls}`],
    ...["-CAfile", server.caFile, "-verify_return_error"],
  ], { input: "a LOGIN alice wonderland\r\nb STATUS INBOX (MESSAGES)\r\nc LOGOUT\r\n" });
  assert.match(stdout, /^a OK .*\r\n\* STATUS INBOX \(MESSAGES 2\)\r\nb OK .*\r\n\* BYE/, output);
});

const IMAPLIB_SCRIPT = String.raw`
import imaplib, ssl, sys
context = ssl.create_default_context(cafile=sys.argv[1])
one = imaplib.IMAP4("127.0.0.1", int(sys.argv[2]))
assert "LOGINDISABLED" in one.capabilities
one.starttls(context)
assert "LOGINDISABLED" not in one.capabilities
one.login("alice", "wonderland")
two = imaplib.IMAP4_SSL("127.0.0.1", int(sys.argv[3]), ssl_context=context)
two.authenticate("PLAIN", lambda _: b"\0alice\0wonderland")
assert one.select() == two.select() == ("OK", [b"2"])
assert imaplib.Internaldate2tuple(one.fetch("1", "(FAST)")[1][0]) is not None
sys.stdout.buffer.write(one.uid("FETCH", "1", "(RFC822)")[1][0][1])
assert b"$Done" in imaplib.ParseFlags(one.store("1", "+FLAGS", r"(\Deleted $Done)")[1][0])
assert one.expunge() == ("OK", [b"1"])
assert two.fetch("1", "(RFC822)")[0] == "NO"
two.noop()
assert two.response("EXPUNGE") == ("EXPUNGE", [b"1"])
assert two.fetch("1", "(UID)") == ("OK", [b"1 (UID 2)"])
for client in one, two:
    assert client.close()[0] == "OK"
    assert client.logout()[0] == "BYE"
`;

interopTest("two clients of Python's imaplib share a mailbox", ["python3"], async () => {
  await using server = await serverWithMail();
  const args = ["-c", IMAPLIB_SCRIPT, server.caFile, `${server.starttls}`, `${server.tls}`];
  const { code, stdout, stderr } = await run("python3", args);
  assert.equal(code, 0, stderr);
  assert.equal(stdout, LARGE);
});

const SETTINGS_SCRIPT = String.raw`
import imaplib, ssl, sys
context = ssl.create_default_context(cafile=sys.argv[1])
client = imaplib.IMAP4_SSL("127.0.0.1", int(sys.argv[2]), ssl_context=context)
client.login("alice", "wonderland")
client.xatom("ID", "NIL")
print(client.response("ID")[1][0].decode(), client.capability()[1][0].decode())
`;

interopTest("the configuration decides what a client is offered", ["python3"], async () => {
  const off = { "enable-namespace": false, "enable-qresync": false };
  await using server = await startMailServer({ imap: { ...off, "server-id-fields": { os: "x" } } });
  const args = ["-c", SETTINGS_SCRIPT, server.caFile, `${server.port("imap", "tls")}`];
  const { stdout, output } = await run("python3", args);
  assert.match(stdout, /^\("os" "x"\) .*CONDSTORE.*IDLE.*MOVE/, output);
  assert.doesNotMatch(stdout, /NAMESPACE|QRESYNC|rev2/);
  await assert.rejects(
    startMailServer({ imap: { "server-id-fields": { ["x".repeat(31)]: "y" } } }),
    /at most 30 fields/,
  );
});
