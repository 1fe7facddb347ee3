import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash, createHmac, pbkdf2Sync } from "node:crypto";
import { BasicRealm } from "../../../lib/realm/basic_realm.ts";
import { algorithmOf, workOf } from "../../../lib/realm/hash_job.ts";
import { parseStoredPassword } from "../../../lib/realm/password.ts";
import { PASSWORD, SAMPLES } from "./samples.ts";
import { realmOf } from "./support.ts";

/** A hasher that computes nothing, and adds up the work asked of it. */
function countingHasher() {
  let work = {};
  const count = (what, amount) => work[what] = (work[what] ?? 0) + amount;
  const derive = (job) => (count(algorithmOf(job), workOf(job)), new Uint8Array(32));
  return {
    inTurn: (task) => (count("turns", 1), task(derive)),
    close() {},
    async measure(action) {
      work = {};
      await action();
      return work;
    },
  };
}

const scramOf = (realm, name) => realm.getScramCredentials(name, "SHA-256");
const saltOf = async (realm, name) =>
  Buffer.from((await scramOf(realm, name)).credentials.salt).toString("hex");
const nameIn = (verdict) => verdict.principal?.name;

const MIXED = {
  ...SAMPLES,
  plain: PASSWORD,
  passwordless: undefined,
  "dear bcrypt": SAMPLES.bcrypt.replace("$04$", "$10$"),
  "dear SCRAM": SAMPLES.SCRAM.replace("4096", "210000"),
  "dear sha-crypt": SAMPLES["sha256-crypt"].replace("=1000", "=7001"),
  "dear argon2": SAMPLES.argon2id.replace("m=64", "m=65536"),
};

Deno.test("a login yields the user's name and roles, and only the log learns why not", async () => {
  const realm = await BasicRealm.create([
    { name: "alice", password: parseStoredPassword("pw"), roles: ["a", "b"] },
    { name: "robot", roles: [] },
  ]);
  assert.deepEqual(await realm.passwordMatch("alice", "pw"), {
    kind: "accepted",
    principal: { name: "alice", roles: new Set(["a", "b"]) },
  });
  const reasons = { alice: "wrong password", robot: "the user has no password", x: "unknown user" };
  for (const [name, reason] of Object.entries(reasons)) {
    assert.deepEqual(await realm.passwordMatch(name, "no"), { kind: "rejected", reason });
  }
});

Deno.test("login names are case-sensitive, in any Unicode form", async () => {
  await using realm = await realmOf({ "zoe\u0308": "pw" });
  assert.equal(nameIn(await realm.passwordMatch("zoë", "pw")), "zoe\u0308");
  assert.equal((await realm.passwordMatch("Zoë", "pw")).kind, "rejected");
});

Deno.test("a recipient may differ in case, if that names only one user", async () => {
  await using realm = await realmOf({ Alice: undefined, bob: "x", Bob: "y" });
  const found = await Promise.all(
    ["ALICE", "bob", "Bob", "BOB", "eve"].map(realm.userExists, realm),
  );
  assert.deepEqual(found.map(nameIn), ["Alice", "bob", "Bob", undefined, undefined]);
});

Deno.test("two users cannot share a name or a certificate", async () => {
  await assert.rejects(realmOf({ "ë": "x", "e\u0308": "y" }), /two users are named/);
  const users = ["a", "b"].map((name) => ({ name, roles: [], certFingerprints: ["ab"] }));
  await assert.rejects(BasicRealm.create(users), /"a" and "b" have the same cert-fingerprint/);
});

Deno.test("a certificate names the user with its fingerprint, whatever its subject", async () => {
  const realm = await BasicRealm.create([{ name: "a", roles: [], certFingerprints: ["01", "02"] }]);
  const present = (fingerprint) => realm.authenticateCertificate({ fingerprint, subject: "CN=a" });
  assert.equal(nameIn(await present("02")), "a");
  assert.equal((await present("03")).kind, "rejected");
});

Deno.test("a user may act only as that user", async () => {
  await using realm = await realmOf({ alice: "x", Alice: "y" });
  const { principal } = await realm.userExists("alice");
  assert.equal(nameIn(await realm.authorizeAs(principal, "alice")), "alice");
  assert.equal((await realm.authorizeAs(principal, "Alice")).kind, "rejected");
});

Deno.test("SCRAM covers plaintext and SCRAM passwords, and ignores users without one", async () => {
  const coverage = async (users) => (await realmOf(users)).coverage("SCRAM-SHA-256");
  assert.equal(await coverage({ a: "x", b: SAMPLES.SCRAM, c: undefined }), "all");
  assert.equal(await coverage({ a: "x", b: SAMPLES.SSHA }), "some");
  assert.equal(await coverage({ b: SAMPLES.bcrypt }), "none");
  assert.equal(await coverage({}), "none");
});

Deno.test("SCRAM keys are those of RFC 5802 §3, for the prepared password", async () => {
  await using realm = await realmOf({
    plain: "I\u00adX",
    stored: SAMPLES.SCRAM,
    old: SAMPLES.SSHA,
  });
  for (const [name, password] of [["plain", "IX"], ["stored", PASSWORD]]) {
    const { credentials, verdict } = await scramOf(realm, name);
    const salted = pbkdf2Sync(password, credentials.salt, credentials.iterations, 32, "sha256");
    const key = (label) => createHmac("sha256", salted).update(label).digest();
    assert.deepEqual(credentials.serverKey, key("Server Key"));
    assert.deepEqual(
      credentials.storedKey,
      createHash("sha256").update(key("Client Key")).digest(),
    );
    assert.equal(nameIn(verdict), name);
  }
  for (const name of ["old", "eve"]) {
    assert.equal((await scramOf(realm, name)).verdict.kind, "rejected");
  }
});

Deno.test("in a realm of mixed schemes and costs, every failure does the same work", async () => {
  const hasher = countingHasher();
  await using realm = await realmOf(MIXED, { hasher });
  for (const password of ["wrong", "wröng²"]) {
    const cost = (name) => hasher.measure(() => realm.passwordMatch(name, password));
    const unknown = await cost("nobody");
    assert.ok(unknown.bcrypt >= 2 ** 10 && unknown["pbkdf2 SHA-256"] >= 210000);
    for (const name of Object.keys(MIXED)) assert.deepEqual(await cost(name), unknown, name);
  }
});

Deno.test("a successful login pays only for its own hash", async () => {
  const hasher = countingHasher();
  await using realm = await realmOf(MIXED, { hasher });
  assert.deepEqual(await hasher.measure(() => realm.passwordMatch("SSHA", PASSWORD)), { turns: 1 });
});

Deno.test("a SCRAM lookup's work follows from the count that it shows, and nothing else", async () => {
  const hasher = countingHasher();
  await using realm = await realmOf(MIXED, { hasher });
  for (const name of [...Object.keys(MIXED), "nobody", "plain", "nobody"]) {
    const { iterations } = (await scramOf(realm, name)).credentials;
    const work = await hasher.measure(() => scramOf(realm, name));
    assert.deepEqual(work, { turns: 1, "pbkdf2 SHA-256": iterations }, name);
  }
});

Deno.test("without plaintext users a SCRAM lookup hashes nothing", async () => {
  const hasher = countingHasher();
  await using realm = await realmOf({ alice: SAMPLES.SCRAM }, { hasher });
  for (const name of ["alice", "eve"]) {
    assert.deepEqual(await hasher.measure(() => scramOf(realm, name)), {});
  }
});

Deno.test("decoys show the iteration counts and salt sizes that real users have", async () => {
  const odd = SAMPLES.SCRAM.replace(/4096,[^,]+/, "9000,c2FsdA==");
  await using realm = await realmOf({ a: SAMPLES.SCRAM, b: odd });
  const shapes = new Set();
  for (let n = 0; n < 50; n++) {
    const { iterations, salt } = (await scramOf(realm, `name${n}`)).credentials;
    shapes.add(`${iterations}/${salt.length}`);
  }
  assert.deepEqual(shapes, new Set(["4096/16", "9000/4"]));
});

Deno.test("decoy salts differ by name, survive a restart and owe nothing to a password", async () => {
  const start = (password) => realmOf({ alice: password }, { hasher: countingHasher() });
  const [first, second] = [await start("old"), await start("new")];
  for (const name of ["alice", "zoë"]) {
    assert.equal(await saltOf(first, name), await saltOf(second, name.normalize("NFD")));
  }
  assert.notEqual(await saltOf(first, "eve"), await saltOf(first, "Eve"));
});

Deno.test("with a decoy key, salts depend on it and not on who else is in the realm", async () => {
  const salt = async (users, byte) =>
    saltOf(await realmOf(users, { decoyKey: new Uint8Array(32).fill(byte) }), "eve");
  const before = await salt({ a: SAMPLES.SCRAM }, 1);
  assert.equal(await salt({ a: SAMPLES.SCRAM, b: SAMPLES.SSHA }, 1), before);
  assert.notEqual(await salt({ a: SAMPLES.SCRAM }, 2), before);
});

Deno.test("creating a realm of 100,000 users hashes no password", async () => {
  const hasher = countingHasher();
  const password = parseStoredPassword("pw");
  const users = Array.from({ length: 100_000 }, (_, n) => ({ name: `u${n}`, password, roles: [] }));
  let realm;
  const work = await hasher.measure(async () => realm = await BasicRealm.create(users, { hasher }));
  assert.deepEqual(work, {});
  assert.equal(nameIn(await realm.passwordMatch("u99999", "pw")), "u99999");
});
