// A user of the installed package, on any runtime. It is also checked against the package's types.
import assert from "node:assert/strict";
import process from "node:process";
import { ConnectionGuard, LoginLockout } from "@gumdrop/gumdrop/limiter";
import { BasicRealm, hashPassword } from "@gumdrop/gumdrop/realm";
import "./mechanisms.js";

const PASSWORD = "corr\u00e9ct horse";
const ADDRESS = "192.0.2.7";

const realm = await BasicRealm.create([
  { name: "alice", password: await hashPassword(PASSWORD, { cost: 4096 }) },
  { name: "bob", password: await hashPassword(PASSWORD, { scheme: "bcrypt", cost: 4 }) },
  { name: "carol", password: await hashPassword(PASSWORD, { scheme: "argon2id" }) },
  // From the argon2 command, as runtimes compute Argon2 in different ways.
  {
    name: "dave",
    password:
      "$argon2id$v=19$m=64,t=2,p=1$c2FsdHNhbHRzYWx0$hxswIPc+G3SSM2x1xlgzd8snQIJ7FGk9E8Sv4tRp96c",
  },
]);

for (const name of ["alice", "bob", "carol", "dave"]) {
  assert.equal((await realm.passwordMatch(name, PASSWORD)).kind, "accepted", name);
  assert.equal((await realm.passwordMatch(name, "wrong")).kind, "rejected", name);
}

const lockout = new LoginLockout({ maxFailures: 2 });
const answers = [];
for (const secret of ["one", "two", PASSWORD]) {
  const guess = { address: ADDRESS, user: "bob", secret };
  answers.push((await lockout.attempt(guess, () => realm.passwordMatch("bob", secret))).kind);
}
assert.deepEqual(answers, ["rejected", "rejected", "locked"]);
assert.equal(await lockout.unlock("bob"), 1);

const guard = new ConnectionGuard({ maxConnectionsPerIp: 1, blockedNetworks: ["2001:db8::/48"] });
assert.equal((await guard.admit("2001:DB8:0::1")).admitted, false);
assert.equal((await guard.admit("2001:db8:1::1")).admitted, true);
assert.equal((await guard.admit(ADDRESS)).admitted, true);
assert.deepEqual(await guard.admit(ADDRESS), { admitted: false, busy: true });

// @ts-expect-error: were the types missing, this would be no error.
await assert.rejects(hashPassword(PASSWORD, { scheme: "md5" }));

// The realm is left open: its idle thread must not keep the process alive.
const runtime = ["bun", "deno", "node"].find((name) => name in process.versions) ?? "";
console.log(`SASL, realms and limits work on ${runtime} ${process.versions[runtime]}.`);
