import assert from "node:assert/strict";
import { chainRealms } from "../../../lib/realm/chain.ts";
import { PasswordCache } from "../../../lib/realm/password_cache.ts";

const yes = (name) => ({ kind: "accepted", principal: { name, roles: new Set() } });
const NO = { kind: "rejected", reason: "no" };
const UNKNOWN = { ...NO, unknownUser: true };
const DOWN = { kind: "unavailable", reason: "down" };

/** Like a directory, it drops a domain from the name. With `iterations` it serves SCRAM. */
function fake(users, iterations?) {
  const find = (typed) => {
    const name = typed.split("@")[0];
    return realm.down ? DOWN : name in users ? yes(name) : UNKNOWN;
  };
  const realm = {
    down: false,
    asked: [],
    userExists: (name) => Promise.resolve(find(name)),
    passwordMatch(name, password) {
      realm.asked.push(`${name} ${password}`);
      const found = find(name);
      const wrong = found.principal && users[found.principal.name] !== password;
      return Promise.resolve(wrong ? NO : found);
    },
    ...(iterations && {
      coverage: () => "all",
      getScramCredentials: (name) =>
        Promise.resolve({
          kind: "found",
          verdict: find(name),
          credentials: { iterations, salt: new TextEncoder().encode(name + iterations) },
        }),
    }),
  };
  return realm;
}
const chain = (...realms) => chainRealms(realms.map((realm, n) => ({ id: `r${n}`, realm })));
const kind = async (verdict) => (await verdict).kind;

Deno.test("a name belongs to the first member, and each failure costs every member a check", async () => {
  const [first, second] = [fake({ admin: "a" }), fake({ admin: "b", ann: "c" })];
  const realm = chain(first, second);
  assert.equal(await kind(realm.passwordMatch("admin", "b")), "rejected");
  assert.equal(second.asked.length, 1);
  assert.doesNotMatch(second.asked[0], /^admin| b$/);
  assert.equal((await realm.passwordMatch("nobody", "x")).unknownUser, true);
  assert.deepEqual([first.asked.length, second.asked.length], [2, 2]);
  assert.equal(await kind(realm.passwordMatch("ann", "c")), "accepted");
  first.passwordMatch = () => Promise.resolve(UNKNOWN);
  assert.match((await realm.passwordMatch("admin@x", "b")).reason, /admin belongs to r0/);
});

Deno.test("an outage bars the members after it, and not those before", async () => {
  const directory = Object.assign(fake({}), { down: true });
  const realm = chain(fake({ admin: "a" }, 1), directory, fake({ late: "b" }, 1));
  assert.equal(await kind(realm.passwordMatch("admin", "a")), "accepted");
  assert.equal(await kind(realm.passwordMatch("admin", "x")), "rejected");
  assert.equal((await realm.getScramCredentials("admin", "SHA-256")).verdict.kind, "accepted");
  for (
    const answer of [
      realm.passwordMatch("late", "b"),
      realm.userExists("late"),
      realm.getScramCredentials("late", "SHA-256"),
      realm.mapKerberosPrincipal({ name: "late", realm: "X", local: true }),
    ]
  ) assert.deepEqual(await answer, { kind: "unavailable", reason: "r1: down" });
});

Deno.test("SCRAM: decoys are stable and imitate every member; a directory keeps its names", async () => {
  const realm = chain(fake({ ann: "a" }), fake({ ann: "b" }, 10), fake({ bob: "c" }, 20));
  const lookUp = (name) => realm.getScramCredentials(name, "SHA-256");
  const counts = () =>
    Promise.all([..."abcdefghijkl"].map(async (n) => (await lookUp(n)).credentials.iterations));
  assert.deepEqual(new Set(await counts()), new Set([10, 20]));
  assert.deepEqual(await counts(), await counts());
  assert.equal((await lookUp("ann")).verdict.kind, "rejected");
  assert.equal((await lookUp("bob")).credentials.iterations, 20);
});

Deno.test("capabilities and coverage are those of the members", () => {
  const tokens = { validateBearerToken() {} };
  assert.deepEqual(Object.keys(chain(tokens)), ["validateBearerToken"]);
  assert.equal(chain(tokens, fake({}, 1)).coverage("APOP"), "all");
  assert.equal(chain(fake({}), fake({}, 1)).coverage("APOP"), "some");
});

Deno.test("any member may accept a token, and it alone says whom the bearer may be", async () => {
  const provider = (verdict, actAs) => ({
    validateBearerToken: () => Promise.resolve(verdict),
    authorizeAs: (_, name) => Promise.resolve(actAs ? yes(name) : NO),
  });
  const actAs = async (realm, name) =>
    await kind(realm.authorizeAs((await realm.validateBearerToken("t")).principal, name));
  const strict = chain(provider(DOWN, true), provider(yes("ann"), false));
  assert.equal(await actAs(strict, "bob"), "rejected");
  const lax = chain(fake({ admin: "a" }), provider(yes("ann"), true));
  assert.deepEqual([await actAs(lax, "bob"), await actAs(lax, "admin")], ["accepted", "rejected"]);
  const doubtful = chain(provider(NO, false), provider(DOWN, false));
  assert.equal(await kind(doubtful.validateBearerToken("t")), "unavailable");
});

function cached() {
  const users = { ann: "old" };
  const inner = fake(users);
  const clock = { time: 0, now: () => clock.time };
  const cache = new PasswordCache(
    { passwordMatch: (...a) => inner.passwordMatch(...a) },
    9000,
    clock,
  );
  const check = (password, protocol = "imap") =>
    kind(cache.realm.passwordMatch("ann", password, { protocol }));
  return { users, inner, clock, cache, check };
}

Deno.test("the cache shares and keeps successes, and nothing else", async () => {
  const { inner, check } = cached();
  await Promise.all([check("old"), check("old")]);
  assert.equal(await check("old"), "accepted");
  assert.equal(inner.asked.length, 1);
  assert.deepEqual([await check("bad"), await check("bad")], ["rejected", "rejected"]);
  assert.equal(inner.asked.length, 3);
});

Deno.test("a changed password is forgotten at the first sign of the change", async () => {
  const signs = [
    ({ cache }) => cache.clear(),
    ({ clock }) => clock.time = 9000,
    ({ clock }) => clock.time = -1,
    ({ check }) => check("new", "smtp"),
    ({ check }) => check("old", "smtp"),
  ];
  for (const sign of signs) {
    const setup = cached();
    await setup.check("old");
    setup.users.ann = "new";
    await sign(setup);
    assert.equal(await setup.check("old"), "rejected", String(sign));
  }
});

Deno.test("a check that hangs does not hold up later ones", async () => {
  const { inner, clock, check } = cached();
  const { passwordMatch } = inner;
  inner.passwordMatch = () => new Promise(() => {});
  check("old");
  inner.passwordMatch = passwordMatch;
  clock.time = 5000;
  assert.equal(await check("old"), "accepted");
});
