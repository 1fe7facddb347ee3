import assert from "node:assert/strict";
import { connect, head } from "../../protocols/http/h3/support.ts";
import { interopTest, run } from "../../support/programs.ts";
import { startServer, testService } from "../../support/server.ts";

const LONG_AGO = new Date("2020-01-01");
const inClear = (type, settings) => ({ type, addresses: "127.0.0.1", port: 0, ...settings });
const realm = { id: "users", user: [{ name: "ann", password: "pw" }] };

/** Old enough for their content to be kept in memory. */
async function serveOldFiles(config, files) {
  const server = await startServer(config, files);
  for (const name in files) await Deno.utime(`${server.dir.path}/${name}`, LONG_AGO, LONG_AGO);
  return server;
}

async function get(server, path) {
  const url = `http://127.0.0.1:${server.port("http")}${path}`;
  const response = await fetch(url, { headers: { connection: "close" } });
  return [response.status, await response.text()];
}

Deno.test("a context looks at each request if a share may write to its folder", async () => {
  const writers = [
    (root) => testService("webdav", { root, "allow-write": true, "realm": "#users" }),
    (root) => testService("simple-ftp", { root, realm: "#users" }),
  ];
  for (const writer of writers) {
    for (const written of ["sites", "sites/www", "sites/www/up"]) {
      await using server = await serveOldFiles({
        realm,
        service: [inClear("http", { context: { root: "sites/www" } }), writer(written)],
      }, { "sites/www/up/a": "old" });
      assert.deepEqual(await get(server, "/up/a"), [200, "old"]);
      await server.dir.write("sites/www/up/a", "new");
      assert.deepEqual(await get(server, "/up/a"), [200, "new"]);
      await Deno.remove(`${server.dir.path}/sites/www/up/a`);
      assert.equal((await get(server, "/up/a"))[0], 404);
    }
  }
});

Deno.test("what is remembered never leads out of a context's folder", async () => {
  const large = "x".repeat(70_000);
  await using server = await serveOldFiles({
    service: [inClear("http", { context: [{ root: "one" }, { path: "/two", root: "two" }] })],
  }, { "one/a": "1", "two/a": "2", "one/large": large, "secret": "secret" });
  for (const [path, text] of [["/a", "1"], ["/two/a", "2"], ["/large", large]]) {
    assert.deepEqual(await get(server, path), [200, text]);
  }
  for (const name of ["a", "large"]) {
    await Deno.remove(`${server.dir.path}/one/${name}`);
    await Deno.symlink("../secret", `${server.dir.path}/one/${name}`);
  }
  assert.match((await get(server, "/a")).join(), /^(200,1|404,Not found\n)$/);
  assert.equal((await get(server, "/large"))[0], 404);
});

interopTest("a file is answered alike on every version", ["curl"], async () => {
  await using server = await serveOldFiles({
    realm,
    service: [testService("http", {
      listener: [{ port: 0, secure: true }, { port: 0, type: "http3" }],
      context: { root: "www", mechanisms: "basic", constraint: { paths: "/own", roles: "*" } },
    })],
  }, { "www/a.txt": "0123456789", "www/own": "own" });
  const quic = await connect(server.port("http", "quic"));

  async function overTcp(version, method, path, sent) {
    const { stdout } = await run("curl", [
      ...["-s", "--noproxy", "*", "--cacert", server.caFile, version],
      method === "HEAD" ? "-I" : "-i",
      ...sent.flatMap((field) => ["-H", field.join(": ")]),
      `https://127.0.0.1:${server.port("http", "tls")}${path}`,
    ]);
    const [section, text] = stdout.split("\r\n\r\n");
    const [first, ...lines] = section.split("\r\n");
    const fields = Object.fromEntries(lines.map((line) => line.split(/: (.*)/, 2)));
    return { status: Number(first.split(" ")[1]), fields, text };
  }
  async function ask(method, path, ...sent) {
    const answers = [
      await overTcp("--http1.1", method, path, sent),
      await overTcp("--http2", method, path, sent),
      await quic.request([head(method, path, ...sent)]),
    ];
    for (const { fields } of answers) {
      for (const name of [":status", "date", "alt-svc"]) delete fields[name];
    }
    for (const answer of answers) assert.deepEqual(answer, answers[0]);
    assert.equal(answers[0].fields["x-content-type-options"], "nosniff");
    return answers[0];
  }

  const whole = await ask("GET", "/a.txt");
  assert.deepEqual(await ask("HEAD", "/a.txt"), { ...whole, text: "" });
  const { etag } = whole.fields;
  assert.equal(
    (await ask("GET", "/a.txt", ["range", "bytes=2-4"], ["if-range", etag])).text,
    "234",
  );
  assert.equal((await ask("GET", "/a.txt", ["range", "bytes=10-"])).status, 416);
  assert.equal((await ask("GET", "/a.txt", ["if-none-match", etag])).status, 304);
  assert.equal((await ask("GET", "/a.txt", ["if-match", '"other"'])).status, 412);
  const login = ["authorization", `Basic ${btoa("ann:pw")}`];
  assert.equal((await ask("GET", "/own", login)).fields["cache-control"], "private, no-cache");
  assert.equal((await ask("GET", "/own")).status, 401);
  assert.deepEqual(await ask("GET", "/a.txt"), whole);
});
