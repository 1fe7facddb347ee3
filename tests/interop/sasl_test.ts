import assert from "node:assert/strict";
import { writePair } from "../support/certificates.ts";
import { interopTest, run } from "../support/programs.ts";
import { startMailServer } from "../support/server.ts";

const PROTOCOLS = ["smtp", "imap"];
const REFUSED = { smtp: /^535 5\.7\.8 /m, imap: / NO \[AUTHENTICATIONFAILED\]/ };
const LOCKED = { smtp: /^454 4\.7\.0 /m, imap: / NO \[UNAVAILABLE\]/ };

function gsasl(server, protocol, mechanism, ...args) {
  return run("gsasl", [
    `--${protocol}`,
    `--connect=127.0.0.1:${server.port(protocol, "starttls")}`,
    `--mechanism=${mechanism}`,
    `--x509-ca-file=${server.caFile}`,
    // With channel binding data at hand, gsasl gives up on plain SCRAM before it sends anything.
    "--no-cb",
    ...args,
  ]);
}

function as(user, password) {
  return ["--starttls", `--authentication-id=${user}`, `--password=${password}`];
}

function assertAccepted({ code, output }) {
  assert.equal(code, 0, output);
}

function assertRefused({ code, output }, reply) {
  assert.notEqual(code, 0, output);
  assert.match(output, reply);
}

interopTest("gsasl logs in with each password mechanism", ["gsasl"], async (t) => {
  await using server = await startMailServer();
  for (const protocol of PROTOCOLS) {
    for (const mechanism of ["PLAIN", "LOGIN", "SCRAM-SHA-256"]) {
      await t.step(`${mechanism} on ${protocol}`, async () => {
        const login = (...credentials) => gsasl(server, protocol, mechanism, ...as(...credentials));
        assertRefused(await login("alice", "wrong"), REFUSED[protocol]);
        assertAccepted(await login("alice", "wonderland"));
        const success = server.emitted("AUTH_SUCCESS").at(-1);
        assert.deepEqual([success.user, success.mechanism], ["alice", mechanism]);
      });
    }
  }
  assert.equal(server.emitted("AUTH_SUCCESS").length, 6);
});

interopTest("gsasl logs in with a client certificate", ["gsasl"], async () => {
  const all = { "want-client-auth": true, "truststore-file": "ca.pem" };
  await using server = await startMailServer({ all });
  const showing = async (name) => {
    const files = await writePair(server.dir.path, name, await server.ca.client(name));
    return ["--starttls", `--x509-cert-file=${files.certFile}`, `--x509-key-file=${files.keyFile}`];
  };
  const [bob, stranger] = [await showing("bob"), await showing("stranger")];
  for (const protocol of PROTOCOLS) {
    assertAccepted(await gsasl(server, protocol, "EXTERNAL", ...bob));
    assertRefused(await gsasl(server, protocol, "EXTERNAL", ...stranger), REFUSED[protocol]);
  }
  assert.deepEqual(server.emitted("AUTH_SUCCESS").map(({ user }) => user), ["bob", "bob"]);
});

interopTest("a lock earned on SMTP holds on IMAP and POP3", ["gsasl", "curl"], async () => {
  await using server = await startMailServer({ all: { "max-auth-failures": 2 } });
  for (const guess of ["first", "second"]) {
    assertRefused(await gsasl(server, "smtp", "PLAIN", ...as("alice", guess)), REFUSED.smtp);
  }
  for (const protocol of PROTOCOLS) {
    const result = await gsasl(server, protocol, "SCRAM-SHA-256", ...as("alice", "wonderland"));
    assertRefused(result, LOCKED[protocol]);
  }
  const url = `pop3s://127.0.0.1:${server.port("pop3", "tls")}/`;
  const pop3 = (user) =>
    run("curl", [
      "-sv",
      "--noproxy",
      "*",
      "--cacert",
      server.caFile,
      "--user",
      user,
      "--login-options",
      "AUTH=PLAIN",
      url,
    ]);
  assertRefused(await pop3("alice:wonderland"), /-ERR \[SYS\/TEMP\]/);
  assertAccepted(await pop3("bob:builder"));
});
