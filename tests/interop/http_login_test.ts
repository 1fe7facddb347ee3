import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHmac } from "node:crypto";
import { testCa, writePair } from "../support/certificates.ts";
import { configFolder } from "../support/config.ts";
import { KDC_PROGRAMS, startKdc } from "../support/kdc.ts";
import { serveHttp } from "../support/oidc.ts";
import { interopTest, run } from "../support/programs.ts";
import { startServer, testService } from "../support/server.ts";

const PASSWORD = "grün:1";
const ALICE = ["-u", `alice:${PASSWORD}`];
const LOGIN_NEEDED = [{ paths: "/*", roles: "*" }];
const JWT_SECRET = "0123456789abcdef0123456789abcdef";
const ISSUER = "https://id.example";

const webXml = (method) =>
  `<web-app><login-config><auth-method>${method}</auth-method></login-config></web-app>`;

/** Runs curl, and gives the last response, which is the one after any challenge. */
const curlWith = (caFile, env = {}) => async (url, ...args) => {
  const { output } = await run("curl", [
    "-4sSi",
    "--noproxy",
    "*",
    "--cacert",
    caFile,
    ...args,
    url,
  ], { env });
  const text = output.split(/^(?=HTTP\/)/m).at(-1);
  const fields = (name) =>
    [...text.matchAll(new RegExp(`^${name}: (.*)`, "gim"))].map(([, value]) => value);
  return { status: Number(text.split(" ")[1]), text, fields };
};

function token() {
  const claims = {
    iss: ISSUER,
    aud: "web",
    sub: "alice",
    exp: Math.floor(Date.now() / 1000) + 3600,
  };
  const text = [{ alg: "HS256" }, claims].map((part) =>
    Buffer.from(JSON.stringify(part)).toString("base64url")
  ).join(".");
  return `${text}.${createHmac("sha256", JWT_SECRET).update(text).digest("base64url")}`;
}

interopTest("curl logs in with each HTTP mechanism", ["curl", ...KDC_PROGRAMS], async () => {
  await using kdc = await startKdc();
  await kdc.addUsers({ alice: "secret" });
  await kdc.addServices("HTTP/localhost");
  const pair = await (await testCa()).client("alice");
  const { certFile, keyFile } = await writePair(kdc.dir.path, "alice", pair);
  const context = { app: "whoami", constraint: LOGIN_NEEDED };
  await using server = await startServer({
    realm: [
      {
        id: "users",
        user: [{ name: "alice", password: PASSWORD, "cert-fingerprint": pair.fingerprint }],
      },
      { id: "tokens", type: "oauth", issuer: ISSUER, audience: "web", "jwt-secret": JWT_SECRET },
    ],
    service: [testService("http", {
      "listener": [{
        port: 0,
        secure: true,
        "want-client-auth": true,
        "truststore-file": "ca.pem",
      }],
      "gssapi-keytab": await kdc.newKeys("web", ["HTTP/localhost"]),
      "context": [{ ...context, realm: "users" }, { ...context, path: "/api", realm: "tokens" }],
    })],
  });
  const curl = curlWith(server.caFile, await kdc.kinit("alice", "secret"));
  const origin = `https://localhost:${server.port("http")}`;
  const url = `${origin}/a%20b;c?x=1`;
  for (const version of ["--http1.1", "--http2"]) {
    const by = async (...args) =>
      /"user":"alice".*"mechanism":"(.+?)"/.exec((await curl(url, version, ...args)).text)?.[1];
    const challenges = (await curl(url, version)).fields("www-authenticate");
    assert.deepEqual(
      challenges.map((each) => /algorithm=([\w-]+)/.exec(each)?.[1] ?? each.split(" ")[0]),
      ["Negotiate", "SHA-256", "MD5", "Basic"],
    );
    assert.equal(await by(...ALICE), "basic");
    assert.equal(await by("--digest", ...ALICE), "digest");
    assert.equal(await by("--cert", certFile, "--key", keyFile), "client-cert");
    assert.equal(await by("--anyauth", ...ALICE), "negotiate");
  }
  assert.match(
    (await curl(`${origin}/api/`, "--oauth2-bearer", token())).text,
    /"alice".*"bearer"/,
  );
  assert.match(
    (await curl(`${origin}/api/`, "--oauth2-bearer", `${token()}x`)).text,
    /401.*invalid_token/s,
  );
  assert.equal((await curl(url, "--digest", "-u", "alice:no")).status, 401);
  assert.equal((await curl(url, "-H", "Authorization: Negotiate TlRMTVNTUAA=")).status, 401);

  const trace = `${kdc.dir.path}/trace`;
  for (
    const [args, proof] of [[["--negotiate", "-u", ":"], /Negotiate o/], [
      ["--digest", ...ALICE],
      /rspauth=/,
    ]]
  ) {
    assert.match((await curl(url, "--http1.1", "-v", "--stderr", trace, ...args)).text, proof);
    const sent = (await Deno.readTextFile(trace)).match(/Authorization: .*/g).at(-1);
    assert.equal((await curl(url, "-H", sent)).status, 401, "a replay is refused");
  }
});

interopTest("wrong passwords over HTTP and IMAP bring one lockout", ["curl"], async () => {
  const limit = { "max-auth-failures": 3 };
  await using server = await startServer({
    "realm": { user: ["alice", "bob"].map((name) => ({ name, password: PASSWORD })) },
    "mailbox-factory": { "base-directory": "mail" },
    "service": [
      testService("imap", limit),
      testService("http", {
        ...limit,
        mechanisms: "basic form",
        context: [{ app: "whoami", constraint: LOGIN_NEEDED }],
      }),
    ],
  });
  const curl = curlWith(server.caFile);
  const web = `https://localhost:${server.port("http", "tls")}/`;
  const imap = (user) =>
    curl(`imaps://localhost:${server.port("imap", "tls")}/`, "-u", user).then(
      ({ text }) => text.includes("INBOX"),
      () => false,
    );
  assert.equal(await imap(`alice:${PASSWORD}`), true);
  assert.equal((await curl(web, ...ALICE)).status, 200);

  assert.equal((await curl(web, "-u", "alice:one")).status, 401);
  assert.equal(await imap("alice:two"), false);
  assert.equal(
    (await curl(`${web}j_security_check`, "-d", "j_username=alice&j_password=three")).status,
    403,
  );

  const locked = await curl(web, ...ALICE);
  assert.equal(locked.status, 429);
  assert.ok(Number(locked.fields("retry-after")[0]) > 0);
  assert.equal(await imap(`alice:${PASSWORD}`), false);
  assert.equal(await imap(`bob:${PASSWORD}`), true);
});

interopTest(
  "an XML configuration guards paths, keeps logins and drops forged identities",
  ["curl"],
  async () => {
    await using folder = await configFolder();
    await using app = await serveHttp((request, response) =>
      response.end(`app saw ${request.headers["x-user"]}`)
    );
    for (const [name, method] of [["basic", "BASIC"], ["form", "FORM"]]) {
      await Deno.mkdir(`${folder.path}/${name}/WEB-INF`, { recursive: true });
      await folder.write(`${name}/WEB-INF/web.xml`, webXml(method));
      for (const file of ["index.html", "open.css", "admin", "old.bak"]) {
        await folder.write(
          `${name}/${file}`,
          file,
        );
      }
    }
    const server = await folder.serve(`<gumdrop>
    <realm><user name="alice" password="${PASSWORD}" roles="staff"/></realm>
    <service class="org.bluezoo.gumdrop.servlet.ServletService" addresses="127.0.0.1"
        cert-file="server.pem" key-file="server-key.pem" mechanisms="sso basic form"
        identity-header="X-User" identity-header-from="192.0.2.1">
      <context path="/basic" root="basic">
        <constraint paths="/*" roles="staff" require-tls="true"/>
        <constraint paths="/open.css" public="true"/>
        <constraint paths="/admin" roles="admin root"/>
        <constraint paths="/old.bak" deny="true"/>
      </context>
      <context path="/form" root="form"><constraint paths="/*" roles="*"/></context>
      <context path="/app" proxy="${app.url}"/>
      <listener port="0"/>
      <listener port="0" secure="true"/>
    </service>
  </gumdrop>`);
    await using _ = { [Symbol.asyncDispose]: () => server.close(1000) };
    const [clear, secure] = server.listeners.map(({ endpoints }, index) =>
      `http${index ? "s" : ""}://localhost:${endpoints[0].port}`
    );
    const curl = curlWith(`${folder.path}/ca.pem`);
    const status = async (path, ...args) => (await curl(secure + path, ...args)).status;
    assert.deepEqual((await curl(`${clear}/basic/`)).fields("location"), [`${secure}/basic/`]);
    assert.equal(await status("/basic/"), 401);
    assert.equal(await status("/basic/open.css"), 200);
    assert.equal(await status("/basic/admin", ...ALICE), 403);
    assert.equal(await status("/basic/old.bak", ...ALICE), 403);

    const cookie = [
      "-b",
      (await curl(`${secure}/basic/`, ...ALICE)).fields("set-cookie")[0].split(";")[0],
    ];
    const again = await curl(`${secure}/basic/`, ...ALICE, ...cookie);
    assert.deepEqual([again.status, again.fields("set-cookie")], [200, []]);
    assert.match((await curl(`${secure}/form/`, ...cookie)).text, /index\.html$/);
    assert.equal(await status("/basic/j_security_logout", "-d", "", ...ALICE, ...cookie), 303);
    assert.match((await curl(`${secure}/form/`, ...cookie)).text, /j_password/);

    assert.match(
      (await curl(`${secure}/app/`, ...ALICE, "-H", "X-User: root")).text,
      /app saw undefined$/,
    );
  },
);
