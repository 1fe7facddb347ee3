import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { assertLines, configFolder } from "../support/config.ts";

const KEY = 'secure="true" cert-file="server.pem" key-file="server-key.pem"';
const xml = (quota, service = KEY) =>
  `<gumdrop>
    <realm id="r"><user name="ann" password="x" roles="staff"/><user name="ben" password="x"/></realm>
    <component id="q" class="org.bluezoo.gumdrop.quota.RoleBasedQuotaManager">
      <property name="default-quota">10</property>${quota}
    </component>
    <service class="webdav" root-path="files" webdav-enabled="true" allow-write="true" port="0"
      addresses="127.0.0.1" quota-manager="#q" ${service}/>
  </gumdrop>`;
const STAFF = '<property name="role-quota.staff">1KB</property>';

Deno.test("checking quotas writes nothing, and names a bad size", async () => {
  await using folder = await configFolder();
  await folder.write("files/a", "");
  const shown = async (config) => JSON.stringify((await folder.check(config)).listeners);
  assert.match(await shown(xml(STAFF)), /16G/);
  assert.match(await shown(xml(STAFF, `${KEY} max-request-body-size="3M"`)), /3M/);
  await folder.check(`[[quota-manager]]\nstorage-dir = "state"\nrole-quota = { "a.b" = -1 }
    [[service]]\ntype = "webdav"\nroot-path = "files"`);
  assert.ok(!existsSync(`${folder.path}/state`));
  assertLines(await folder.errors(xml(STAFF.replace("1KB", "lots"))), [/staff.*expected a size/]);
});

Deno.test("WebDAV holds each user to their quota, properties included", async () => {
  await using folder = await configFolder();
  await folder.write("files/a", "");
  await using server = await folder.serve(xml(STAFF));
  using client = Deno.createHttpClient({
    caCerts: [await Deno.readTextFile(`${folder.path}/ca.pem`)],
  });
  assert.ok(existsSync(`${folder.path}/.gumdrop-quota/ledger.jsonl`));
  const { port } = server.listeners[0].endpoints[0];
  async function send(user, method, path, body?, headers = {}) {
    const response = await fetch(`https://127.0.0.1:${port}${path}`, {
      client,
      method,
      body,
      headers: { authorization: `Basic ${btoa(`${user}:x`)}`, depth: "0", ...headers },
    });
    return `${response.status} ${await response.text()}`;
  }
  const ask = (what) => send("ann", "PROPFIND", "/", `<propfind xmlns="DAV:">${what}</propfind>`);
  const figures = () => ask("<prop><quota-used-bytes/><quota-available-bytes/></prop>");
  const set = (user, property) =>
    send(
      user,
      "PROPPATCH",
      "/b",
      `<propertyupdate xmlns="DAV:"><set><prop>${property}</prop></set></propertyupdate>`,
    );

  assert.match(await send("ben", "PUT", "/b", "x".repeat(11)), /^507/);
  assert.match(await send("ann", "PUT", "/b", "x".repeat(600)), /^201/);
  assert.match(await send("ann", "COPY", "/b", undefined, { destination: "/c" }), /^507/);
  assert.match(await figures(), /used-bytes>600<.*available-bytes>424</);
  assert.doesNotMatch(await ask("<allprop/>"), /quota/);
  assert.match(await ask("<propname/>"), /quota-used-bytes/);
  assert.match(await set("ann", "<quota-used-bytes>0</quota-used-bytes>"), / 403 /);
  assert.match(await set("ben", "<displayname>B</displayname>"), / 507 /);
  assert.match(await set("ann", "<displayname>B</displayname>"), / 200 /);
  assert.doesNotMatch(await figures(), /used-bytes>600</);
  assert.match(await send("ben", "MOVE", "/b", undefined, { destination: "/c" }), /^201/);
  assert.match(await send("ben", "DELETE", "/c"), /^204/);
  assert.match(await figures(), /used-bytes>0<.*available-bytes>1024</);
});

Deno.test("a storage-dir that any service would expose is an error", async () => {
  await using folder = await configFolder();
  await folder.write("files/a", "");
  await Deno.symlink(`${folder.path}/files`, `${folder.path}/link`);
  const config = (storage, service) =>
    `<gumdrop><quota-manager storage-dir="${storage}"/>${service}</gumdrop>`;
  const services = [
    '<service class="webdav" root-path="files"/>',
    '<service class="anonymous-ftp" root-directory="link"/>',
    '<service class="http"><context root="files"/></service>',
  ];
  for (const service of services) {
    for (const storage of ["files", "files/not/yet", "link/state"]) {
      assertLines(await folder.errors(config(storage, service)), [
        /^gumdroprc:1: move storage-dir .* out of the served .*files$/,
      ]);
    }
    await folder.check(config("files-state", service));
    await folder.check(config("files/.gumdrop-quota", service));
  }
});
