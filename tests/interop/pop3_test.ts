import assert from "node:assert/strict";
import { interopTest, run } from "../support/programs.ts";
import { startServer, testService, testUsers } from "../support/server.ts";

const MESSAGE = "Subject: Grüße\r\n\r\nHello\r\n.\r\n..dots\r\n";

/** POP3 alone, with one message for alice. */
async function startPop3() {
  return await startServer({
    "realm": { user: await testUsers() },
    "mailbox-factory": { "base-directory": "mail" },
    "service": [testService("pop3")],
  }, { "mail/alice/new/1700000000.sample": MESSAGE });
}

interopTest("curl reads and deletes mail over POP3S and STLS", ["curl"], async () => {
  await using server = await startPop3();
  const pop3s = `pop3s://localhost:${server.port("pop3", "tls")}`;
  const pop3 = `pop3://localhost:${server.port("pop3", "starttls")}`;
  const curl = (...args) =>
    run("curl", [
      "-sS",
      "--noproxy",
      "*",
      "--cacert",
      server.caFile,
      "-u",
      "alice:wonderland",
      ...args,
    ]);

  assert.equal((await curl(`${pop3s}/1`)).output, MESSAGE);
  for (const mechanism of ["PLAIN", "LOGIN"]) {
    const read = await curl("--ssl-reqd", "--login-options", `AUTH=${mechanism}`, `${pop3}/1`);
    assert.equal(read.output, MESSAGE);
  }
  const LOGIN_DENIED = 67;
  assert.equal((await curl(`${pop3}/1`)).code, LOGIN_DENIED);
  assert.equal((await curl("-u", "alice:wrong", pop3s)).code, LOGIN_DENIED);
  assert.equal((await curl("-I", "-X", "DELE", `${pop3s}/1`)).code, 0);
  assert.equal((await curl(pop3s)).output.trim(), "");
});

interopTest("openssl s_client upgrades POP3 and logs in by password", ["openssl"], async () => {
  await using server = await startPop3();
  const address = `127.0.0.1:${server.port("pop3", "starttls")}`;
  const trust = ["-CAfile", server.caFile, "-verify_return_error"];
  const args = ["s_client", "-quiet", "-starttls", "pop3", "-connect", address, ...trust];
  const input = "USER alice\r\nPASS wonderland\r\nTOP 1 2\r\nQUIT\r\n";
  const { stdout, output } = await run("openssl", args, { input });
  assert.ok(stdout.endsWith("Subject: Grüße\r\n\r\nHello\r\n..\r\n.\r\n+OK Goodbye\r\n"), output);
});

const POPLIB_SESSION = `
import json, poplib, ssl, sys
client = poplib.POP3("localhost", int(sys.argv[1]))
client.stls(ssl.create_default_context(cafile=sys.argv[2]))
client.utf8()
client.user("alice")
client.pass_("wonderland")
seen = {"utf8": client.capa()["UTF8"], "before": client.stat(), "ids": len(client.uidl()[1])}
seen["text"] = b"".join(line + b"\\r\\n" for line in client.retr(1)[1]).decode()
client.dele(1)
seen["after"] = client.stat()
client.quit()
print(json.dumps(seen))
`;

interopTest("Python's poplib runs a whole session", ["python3"], async () => {
  await using server = await startPop3();
  const args = ["-c", POPLIB_SESSION, `${server.port("pop3", "starttls")}`, server.caFile];
  const { code, stdout, output } = await run("python3", args);
  assert.equal(code, 0, output);
  assert.deepEqual(JSON.parse(stdout), {
    utf8: ["USER"],
    before: [1, new TextEncoder().encode(MESSAGE).length],
    ids: 1,
    text: MESSAGE,
    after: [0, 0],
  });
});

interopTest("curl logs in to POP3 with APOP, CRAM-MD5 and DIGEST-MD5", ["curl"], async () => {
  await using server = await startServer({
    "realm": { user: [{ name: "alice", password: "wönderland" }] },
    "mailbox-factory": { "base-directory": "mail" },
    "service": [testService("pop3", { "enable-apop": true })],
  }, { "mail/alice/new/1700000000.sample": MESSAGE });
  const url = `pop3://localhost:${server.port("pop3", "starttls")}/1`;
  for (const mechanism of ["+APOP", "CRAM-MD5", "DIGEST-MD5"]) {
    const args = ["-sS", "--noproxy", "*", "--cacert", server.caFile, "--ssl-reqd", url];
    const curl = (login) =>
      run("curl", [...args, "--login-options", `AUTH=${mechanism}`, "-u", login]);
    assert.equal((await curl("alice:wrong")).code, 67, mechanism);
    assert.equal((await curl("alice:wönderland")).output, MESSAGE, mechanism);
  }
});
