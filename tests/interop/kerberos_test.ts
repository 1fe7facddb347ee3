import assert from "node:assert/strict";
import { ENCRYPTION_TYPES, KDC_PROGRAMS, startKdc } from "../support/kdc.ts";
import { interopTest, run } from "../support/programs.ts";
import { startMailServer } from "../support/server.ts";

const CYRUS = { smtp: "/usr/lib/cyrus/bin/smtptest", imap: "/usr/lib/cyrus/bin/imtest" };
const PROGRAMS = [...KDC_PROGRAMS, "gsasl", "curl", ...Object.values(CYRUS)];
const SERVICES = ["smtp/localhost", "imap/localhost", "pop/localhost"];
const REFUSED = { smtp: /535 5\.7\.8 /, imap: / NO \[AUTH\w+FAILED\]/, pop3: /-ERR \[AUTH\]/ };

function gsasl(server, protocol, env, authzid) {
  return run("gsasl", [
    `--${protocol}`,
    `--connect=127.0.0.1:${server.port(protocol, "starttls")}`,
    "--starttls",
    `--x509-ca-file=${server.caFile}`,
    "--mechanism=GSSAPI",
    `--service=${protocol}`,
    "--hostname=localhost",
    `--authentication-id=${authzid}`,
    `--authorization-id=${authzid}`,
  ], { env });
}

async function cyrus(server, protocol, env, authzid) {
  const port = `${server.port(protocol, "starttls")}`;
  const args = ["-m", "GSSAPI", "-t", "", "-u", authzid, "-p", port, "localhost"];
  const { output } = await run(CYRUS[protocol], args, { env });
  // Its exit code is the same either way.
  return { code: /^Authenticated\./m.test(output) ? 0 : 1, output };
}

function curl(server, protocol, env, authzid, ...more) {
  const login = ["--user", ":", "--login-options", "AUTH=GSSAPI", "--sasl-authzid", authzid];
  const url = `${protocol}s://localhost:${server.port(protocol, "tls")}/`;
  const args = ["-sv", "--noproxy", "*", "--cacert", server.caFile, ...login, ...more, url];
  return run("curl", args, { env });
}

/** With `--sasl-ir`, curl puts the token on the command's own line. */
function curlInline(server, protocol, env, authzid) {
  return curl(server, protocol, env, authzid, "--sasl-ir");
}

const CLIENTS = [[gsasl, "smtp"], [gsasl, "imap"], [cyrus, "smtp"], [cyrus, "imap"], [
  curl,
  "pop3",
]];

interopTest("real clients log in with tickets from MIT's KDC", PROGRAMS, async (t) => {
  await using kdc = await startKdc();
  await kdc.addUsers({ alice: "wonderland", mallory: "stranger" });
  await kdc.addServices(...SERVICES);
  const keytab = await kdc.newKeys("mail.keytab", SERVICES);
  await using server = await startMailServer({
    all: { "gssapi-keytab": keytab, "max-auth-failures": 100 },
  });

  async function assertAccepted(env, authzid, clients = CLIENTS) {
    for (const [client, protocol] of clients) {
      const before = server.emitted("AUTH_SUCCESS").length;
      const { code, output } = await client(server, protocol, env, authzid);
      assert.equal(code, 0, `${output}\n${server.emitted("AUTH_FAILURE").at(-1)?.reason}`);
      const logins = server.emitted("AUTH_SUCCESS").slice(before);
      assert.deepEqual(logins.map((each) => [each.user, each.mechanism]), [["alice", "GSSAPI"]]);
    }
  }

  async function assertRefused(env, authzid, reason, clients = CLIENTS) {
    for (const [client, protocol] of clients) {
      const before = server.emitted("AUTH_FAILURE").length;
      const { code, output } = await client(server, protocol, env, authzid);
      assert.notEqual(code, 0, output);
      assert.match(output, REFUSED[protocol]);
      assert.match(server.emitted("AUTH_FAILURE")[before].reason, reason);
    }
  }

  const caches = [];
  for (const type of ENCRYPTION_TYPES) {
    await t.step(`${type}, with keys added while the server runs`, async () => {
      await kdc.newKeys("mail.keytab", SERVICES, type);
      const env = await kdc.kinit("alice", "wonderland");
      caches.push(env);
      await assertAccepted(env, "alice");
      const { stdout } = await run("klist", ["-e"], { env });
      assert.equal(stdout.split(`: ${type}, ${type}`).length - 1, SERVICES.length, stdout);
    });
  }
  await t.step("a ticket for an older key, and the full principal as authzid", async () => {
    await assertAccepted(caches[0], `alice@${kdc.realm}`, [[gsasl, "imap"], [curlInline, "imap"]]);
  });
  await t.step("alice may not act as bob", async () => {
    await assertRefused(caches[0], "bob", /may not act as/);
  });
  await t.step("a principal that is no user", async () => {
    const env = await kdc.kinit("mallory", "stranger");
    await assertRefused(env, "mallory", /user/);
  });
  await t.step("a key that the server was not given", async () => {
    await kdc.newKeys("elsewhere.keytab", SERVICES);
    const env = await kdc.kinit("alice", "wonderland");
    await assertRefused(env, "alice", /key version 6; the keytab has version 1, 2, 3, 4, 5$/);
  });
});
