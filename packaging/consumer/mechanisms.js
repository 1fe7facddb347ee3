// Both sides of each password mechanism, and a stream through a security layer.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import { BasicRealm } from "@gumdrop/gumdrop/realm";
import {
  CLIENT_MECHANISMS,
  logIn,
  SaslServer,
  SERVER_MECHANISMS,
  SRP_GROUP_2048,
  srpClient,
  srpServer,
  SrpVerifiers,
  unwrapStream,
  wrapStream,
} from "@gumdrop/gumdrop/sasl";

const [USER, PASSWORD] = ["alice", "corr\u00e9ct horse"];
const NEED_MORE_THAN_A_PASSWORD = ["EXTERNAL", "GSSAPI", "OAUTHBEARER", "XOAUTH2"];
/** Only as much of a certificate as names its signature algorithm, which channel binding reads. */
const tls = { serverCertificate: Buffer.from("300e3000300a06082a8648ce3d040302", "hex") };
const peer = { address: "2001:db8::7", tls };
const realm = await BasicRealm.create([{ name: USER, password: PASSWORD }]);

function srpVerifiers() {
  const group = SRP_GROUP_2048;
  const salt = randomBytes(16);
  const identity = createHash("sha1").update(`${USER}:${PASSWORD}`).digest();
  const x = BigInt(`0x${createHash("sha1").update(salt).update(identity).digest("hex")}`);
  let v = 1n;
  for (const bit of x.toString(2)) v = v * v * (bit === "1" ? group.g : 1n) % group.N;
  return new SrpVerifiers(new Map([[USER, { group, salt, v }]]), randomBytes(16));
}

const verifiers = srpVerifiers();
const clients = CLIENT_MECHANISMS.with(srpClient);
const servers = SERVER_MECHANISMS.with(srpServer(() => verifiers));

/**
 * @param {string} name
 * @param {string} password
 * @param {import("@gumdrop/gumdrop/sasl").Protection} protection
 */
async function connect(name, password, protection = "none") {
  const [ours, theirs] = [clients.get(name), servers.get(name)];
  assert.ok(ours && theirs, name);
  const common = { protocol: "demo", protections: [protection] };
  const server = await SaslServer.create({ ...common, realm, mechanisms: [theirs] });
  const exchange = server.start(name, peer);
  async function respond(/** @type {Uint8Array | undefined} */ response) {
    const step = await exchange.step(response);
    if (step.kind === "failure") throw new Error(`${name} refused: ${step.reason}`);
    return step;
  }
  const client = await logIn(
    { start: (_, initial) => respond(initial), respond, cancel: () => exchange.abort() },
    {
      ...common,
      tls,
      hostname: "localhost",
      offered: server.mechanisms(peer),
      mechanisms: [ours],
      credentials: { user: USER, password },
    },
  );
  return { client, exchange };
}

for (const name of clients.names.filter((name) => !NEED_MORE_THAN_A_PASSWORD.includes(name))) {
  assert.equal((await connect(name, PASSWORD)).exchange.authorizationId, USER, name);
  await assert.rejects(connect(name, "wrong"), /refused/, name);
}

const { client, exchange } = await connect("DIGEST-MD5", PASSWORD, "integrity");
const text = "hello ".repeat(30_000);
const carried = new Blob([text]).stream()
  .pipeThrough(wrapStream(client))
  .pipeThrough(unwrapStream(exchange));
assert.equal(await new Response(carried).text(), text);
await Promise.all([client[Symbol.asyncDispose](), exchange[Symbol.asyncDispose](), realm.close()]);
