import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { Assembly } from "../../config/assembly.ts";
import { HTTP_LOGIN, prepareHttpLogin } from "../../config/http/login.ts";
import { Problems } from "../../config/problems.ts";
import { systemClock } from "../../lib/clock.ts";
import { BasicRealm } from "../../lib/realm/basic_realm.ts";
import { parsePlaintext } from "../../lib/realm/schemes/plaintext.ts";
import { createServer } from "node:https";
import { splitChallenges } from "../../protocols/http/auth/scheme.ts";
import { testCa, writePair } from "../support/certificates.ts";
import { KDC_PROGRAMS, startKdc } from "../support/kdc.ts";
import { recordingLog } from "../support/log.ts";
import { interopTest, run } from "../support/programs.ts";

const ca = await testCa();
const pair = await ca.client("alice");
const fingerprintOf = (der) => createHash("sha256").update(der).digest("hex");
const users = await BasicRealm.create([
  { name: "alice", password: parsePlaintext("grün:1"), roles: [] },
]);
const aliceIf = (proven) => users.userExists(proven ? "alice" : "nobody");
const product = {
  coverage: () => "all",
  passwordMatch: (user, password) => users.passwordMatch(user, password),
  getDigestHA1: (user, form) => users.getDigestHA1(user, form),
  userExists: (user) => users.userExists(user),
  validateBearerToken: (token) => aliceIf(token === "t0ken"),
  authenticateCertificate: ({ fingerprint }) => aliceIf(fingerprint === fingerprintOf(pair.der)),
};

async function prepare(given: Record<string, string>, more = {}) {
  const at = { file: "test", line: 1 };
  const scope = { problems: new Problems(), expand: (text) => text };
  const settings = Object.fromEntries(
    Object.entries(HTTP_LOGIN).map(([key, { type, fallback }]) => {
      const text = given[key] ?? fallback;
      return [
        key,
        type.name === "path" ? text : text && type.read({ kind: "text", text, at }, scope),
      ];
    }),
  );
  const assembly = new Assembly(undefined, scope, recordingLog().log, systemClock);
  const context = {
    service: "web",
    realm: { id: "users", product },
    contextPath: "",
    hasTls: true,
  };
  return await prepareHttpLogin(
    { settings, at, originOf: () => at },
    { ...context, clientCertificates: true, ...more },
    assembly,
  ).catch((error) => Promise.reject(new Error([...scope.problems.errors, error.message].join())));
}

Deno.test("the HTTP mechanisms follow the settings and web.xml", async () => {
  const logins = async (given, more?) =>
    Object.fromEntries((await prepare(given, more)).facts).logins;
  const webXml = { login: { mechanisms: ["form"], at: { file: "web.xml", line: 2 } } };
  assert.equal(await logins({}), "client-cert bearer digest basic");
  assert.equal(await logins({ mechanisms: "none" }), "none");
  assert.equal(await logins({ mechanisms: "basic form sso" }, { webXml }), "form sso");
  await assert.rejects(logins({ mechanisms: "basic" }, { webXml }), /auth-method needs form/);
  await assert.rejects(logins({ mechanisms: "negotiate" }), /cannot work: .*gssapi-keytab/);
  await assert.rejects(logins({ identityHeader: "X-User" }), /needed together/);
});

interopTest("curl logs in with each HTTP mechanism", ["curl", ...KDC_PROGRAMS], async () => {
  await using kdc = await startKdc();
  await kdc.addUsers({ alice: "secret" });
  await kdc.addServices("HTTP/localhost");
  const { chain } = await prepare({ gssapiKeytab: await kdc.newKeys("web", ["HTTP/localhost"]) });
  const env = await kdc.kinit("alice", "secret");
  const { caFile } = await ca.writeTo(kdc.dir.path);
  const { certFile, keyFile } = await writePair(kdc.dir.path, "alice", pair);
  let lastAuthorization;
  const tls = { cert: ca.server.certificatePem, key: ca.server.keyPem, ca: ca.caPem };
  await using server = createServer(
    { ...tls, requestCert: true, rejectUnauthorized: false },
    async (req, res) => {
      const der = req.socket.getPeerCertificate()?.raw;
      const tls = { clientCertificate: der && { fingerprint: fingerprintOf(der) } };
      const peer = { id: "c", connection: { remote: { address: "127.0.0.1" }, tls } };
      const request = new Request(`https://${req.headers.host}${req.url}`, {
        headers: req.headers,
      });
      lastAuthorization = req.headers.authorization;
      const response = await chain.run(
        request,
        { peer, path: "/a b" },
        true,
        (identity) => new Response(`${identity.principal.name} by ${identity.mechanism}`),
      );
      res.setHeader(
        "www-authenticate",
        splitChallenges(response.headers.get("www-authenticate") ?? ""),
      );
      res.writeHead(response.status).end(await response.text());
    },
  );
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const url = `https://localhost:${server.address().port}/a%20b?x=1`;
  const curl = async (...args) =>
    (await run("curl", ["-4sS", "--noproxy", "*", "--cacert", caFile, ...args, url], { env }))
      .output;

  assert.equal(await curl("-u", "alice:grün:1"), "alice by basic");
  assert.equal(await curl("--digest", "-u", "alice:grün:1"), "alice by digest");
  assert.match(lastAuthorization, /algorithm=SHA-256/);
  assert.match(await curl("--digest", "-u", "alice:no"), /Please log in/);
  assert.equal(await curl("--oauth2-bearer", "t0ken"), "alice by bearer");
  assert.equal(await curl("--cert", certFile, "--key", keyFile), "alice by client-cert");
  assert.match(await curl("-i", "--negotiate", "-u", ":"), /Negotiate o\S+.*alice by negotiate$/s);
  for (const refused of [lastAuthorization, "Negotiate TlRMTVNTUAA="]) {
    assert.match(await curl("-H", `Authorization: ${refused}`), /Please log in/);
  }
});
