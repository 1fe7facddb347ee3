import assert from "node:assert/strict";
import { testAuthenticator } from "../../support/auth.ts";
import { FAKE_TLS } from "../../support/memory_connection.ts";
import { saslLogin, testChannel } from "../../support/sasl.ts";

const CLEAR = testChannel({ tls: "offered" });
const SECURE = testChannel();
const CERTIFIED = testChannel({
  tlsInfo: { ...FAKE_TLS, clientCertificate: { fingerprint: "f" } },
});
const ALL = ["SCRAM-SHA-256", "PLAIN", "LOGIN"];

const offer = (options, channel) => testAuthenticator(options).authenticator.mechanisms(channel);
const realmWith = (coverage) => ({ coverage: () => coverage, passwordMatch() {} });

Deno.test("by default nothing is offered or checked outside TLS", async () => {
  const { authenticator } = testAuthenticator();
  assert.deepEqual(authenticator.mechanisms(SECURE), ALL);
  assert.deepEqual(authenticator.mechanisms(CLEAR), []);
  assert.ok(authenticator.acceptsPasswords(SECURE) && !authenticator.acceptsPasswords(CLEAR));
  assert.equal((await authenticator.password(CLEAR, "bob", "builder")).failure, "tls-required");
  for (const name of ALL) {
    assert.equal(
      await saslLogin(authenticator, name, { respond: assert.fail }, CLEAR),
      "tls-required",
    );
  }
});

Deno.test("in clear, naming SCRAM offers it; passwords need allow-plaintext-login", () => {
  assert.deepEqual(offer({ mechanisms: ALL }, CLEAR), ["SCRAM-SHA-256"]);
  assert.deepEqual(offer({ allowPlaintextLogin: true }, CLEAR), ALL);
});

Deno.test("named mechanisms keep their order, and shut out the rest", async () => {
  assert.deepEqual(offer({ mechanisms: ["login", "PLAIN", "Login"] }, SECURE), ["LOGIN", "PLAIN"]);
  const { authenticator } = testAuthenticator({ mechanisms: ["SCRAM-SHA-256"] });
  assert.ok(!authenticator.acceptsPasswords(SECURE));
  assert.equal((await authenticator.password(SECURE, "bob", "builder")).failure, "unsupported");
  assert.equal(await saslLogin(authenticator, "PLAIN", { first: "\0bob\0builder" }), "unsupported");
  assert.deepEqual(authenticator.explain().find(({ name }) => name === "PLAIN"), {
    name: "PLAIN",
    offered: false,
    why: "not named in mechanisms",
  });
});

Deno.test("SCRAM is offered unasked only if it works for every user", () => {
  const realm = realmWith("some");
  assert.deepEqual(offer({ realm }, SECURE), ["PLAIN", "LOGIN"]);
  assert.deepEqual(offer({ realm, mechanisms: ALL }, SECURE), ALL);
  const explained = testAuthenticator({ realm }).authenticator.explain();
  assert.match(explained.find(({ name }) => name === "SCRAM-SHA-256").why, /only some passwords/);
});

Deno.test("EXTERNAL is offered to a client with a certificate", () => {
  assert.deepEqual(offer({ clientCertificates: true }, CERTIFIED), ["EXTERNAL", ...ALL]);
  assert.deepEqual(offer({ clientCertificates: true }, SECURE), ALL);
  assert.deepEqual(offer({ clientCertificates: true, allowPlaintextLogin: true }, CLEAR), ALL);
});

Deno.test("a named mechanism that is unknown or cannot work is the operator's error", () => {
  for (
    const [options, message] of [
      [{ mechanisms: ["PLANE"] }, /unknown mechanism "PLANE"; choose from .*PLAIN/],
      [{ mechanisms: ["EXTERNAL"] }, /asks for no client certificate/],
      [{ mechanisms: ["PLAIN"], realm: {} }, /checks no passwords/],
      [{ mechanisms: ALL, realm: realmWith("none") }, /SCRAM-SHA-256 cannot work/],
    ]
  ) assert.throws(() => testAuthenticator(options), { name: "OperatorError", message });
});
