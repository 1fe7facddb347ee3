import assert from "node:assert/strict";
import * as fc from "fast-check";
import { RootedFileSystem } from "../../../lib/files/rooted.ts";
import { RoleBasedQuotaManager } from "../../../lib/quota/role_based.ts";
import { formatLimit, parseLimit } from "../../../lib/quota/size.ts";
import { fakeClock } from "../../support/log.ts";
import { tempDir } from "../../support/temp.ts";

const OVER = { problem: "over-quota" };

/** A shared root in which everyone may keep 100 bytes. */
async function fixture(contents = {}, options = {}) {
  const dir = await tempDir();
  await Deno.mkdir(`${dir.path}/root/d`, { recursive: true });
  for (const [name, text] of Object.entries(contents)) await dir.write(name, text);
  const root = await RootedFileSystem.open(`${dir.path}/root`);
  const clock = fakeClock();
  const settings = { storageDir: `${dir.path}/state`, defaultQuota: 100, clock, ...options };
  const open = () => RoleBasedQuotaManager.open(settings);
  const f = {
    ...dir,
    root,
    clock,
    open,
    quotas: await open(),
    as: (name, options?) => f.quotas.files(root, { name }, options),
    used: async (name) => (await f.quotas.quotaOf({ name })).used.bytes,
    async put(name, path, size, options?) {
      await using upload = await f.as(name).upload(path, options);
      await upload.write(new Uint8Array(size));
      await upload.commit();
    },
    async restart(meanwhile?) {
      await f.quotas[Symbol.asyncDispose]();
      await meanwhile?.();
      f.quotas = await open();
    },
    async [Symbol.asyncDispose]() {
      await f.quotas[Symbol.asyncDispose]();
      await dir[Symbol.asyncDispose]();
    },
  };
  return f;
}

Deno.test("sizes are read as the Java server writes them", () => {
  const read = ["0", "5", "1k", "2 MB", "1T", "Unlimited", "-1"].map(parseLimit);
  assert.deepEqual(read, [0, 5, 1024, 2 << 20, 2 ** 40, Infinity, Infinity]);
  for (const bad of ["", "-2", "1.5G", "G", "1X", "9999999T"]) {
    assert.equal(parseLimit(bad), undefined);
  }
  assert.deepEqual([0, 1536, Infinity].map(formatLimit), ["0 B", "1.5 KB", "unlimited"]);
});

Deno.test("a limit comes from the user, the most generous role, or the default", async () => {
  const userExists = (name) =>
    Promise.resolve(
      name === "down"
        ? { kind: "unavailable", reason: "outage" }
        : { kind: "accepted", principal: { name, roles: new Set(["a"]) } },
    );
  await using f = await fixture({}, {
    roleQuota: new Map([["a", 10], ["b", 20], ["none", 0]]),
    userQuota: new Map([["carol", 5]]),
    realm: { userExists },
  });
  const limit = async (name, roles?) => (await f.quotas.limitsOf({ name, roles })).bytes;
  assert.equal(await limit("x", ["a", "b", "c"]), 20);
  assert.equal(await limit("x", ["none"]), 0);
  assert.equal(await limit("x", []), 100);
  assert.equal(await limit("x"), 10);
  assert.equal(await limit("carol", ["b"]), 5);
  await assert.rejects(limit("down"), /outage/);
  await assert.rejects(f.quotas.setLimits("x", { bytes: NaN }), RangeError);
  await f.quotas.setLimits("../carol", { bytes: Infinity });
  await f.restart();
  assert.equal(await limit("../carol"), Infinity);
});

Deno.test("parallel uploads share the limit, and a failed one gives its room back", async () => {
  await using f = await fixture();
  {
    await using first = await f.as("alice").upload("/a");
    await using second = await f.as("alice").upload("/b");
    await first.write(new Uint8Array(60));
    await assert.rejects(second.write(new Uint8Array(41)), OVER);
    await assert.rejects(second.commit(), OVER);
  }
  await assert.rejects(f.as("alice").upload("/a", { expected: 101 }), OVER);
  const puts = await Promise.allSettled([..."abcde"].map((name) => f.put("alice", name, 30)));
  assert.equal(puts.filter(({ status }) => status === "fulfilled").length, 3);
  assert.equal(await f.used("alice"), 90);
});

Deno.test("the room of a file being replaced is lent once, and not if it is moved away", async () => {
  await using f = await fixture();
  await f.put("alice", "/a", 100);
  await f.put("alice", "/a", 100);
  await using upload = await f.as("alice").upload("/a");
  await upload.write(new Uint8Array(100));
  await assert.rejects(f.put("alice", "/a", 1), OVER);
  await f.as("alice").rename("/a", "/b");
  await assert.rejects(f.put("alice", "/b", 1), OVER);
  await assert.rejects(upload.commit(), OVER);
});

Deno.test("deleting another's file earns nothing, and a user over the limit may shrink", async () => {
  await using f = await fixture({ "root/old": "x".repeat(50) });
  await f.put("alice", "/a", 80);
  await f.put("bob", "/b", 100);
  await assert.rejects(f.put("bob", "/a", 1), OVER);
  await f.as("bob").remove("/a");
  await f.as("bob").remove("/old");
  assert.deepEqual([await f.used("alice"), await f.used("bob")], [0, 100]);
  await f.quotas.setLimits("bob", { bytes: 10 });
  await f.put("bob", "/b", 50);
  await assert.rejects(f.put("bob", "/b", 1, { keep: 50 }), OVER);
});

Deno.test("usage is the size of what each user wrote last, whatever is done", async () => {
  const step = fc.record({
    op: fc.constantFrom("put", "put", "append", "remove", "rename", "folder", "restart"),
    user: fc.constantFrom("alice", "bob"),
    path: fc.constantFrom("/a", "/b", "/d/a", "/e/a"),
    to: fc.constantFrom("/a", "/b", "/d/a"),
    size: fc.nat(70),
  });
  const steps = fc.array(step, { minLength: 15, maxLength: 25 });
  await fc.assert(
    fc.asyncProperty(steps, async (steps) => {
      await using f = await fixture();
      let model = new Map();
      let folder = "/d";
      const total = (user, except?) =>
        [...model].reduce((sum, [p, c]) => sum + (c.user === user && p !== except ? c.size : 0), 0);
      const hasParent = (path) => path.length === 2 || path.startsWith(folder);
      for (const { op, user, path, to, size } of steps) {
        const old = model.get(path);
        const expect = (ok, work) => ok ? work : assert.rejects(work, (e) => "problem" in e);
        if (op === "restart") {
          await f.restart();
        } else if (op === "folder") {
          const next = folder === "/d" ? "/e" : "/d";
          await f.as(user).rename(folder, next);
          model = new Map([...model].map(([p, c]) => [p.replace(folder, next), c]));
          folder = next;
        } else if (op === "remove") {
          await expect(model.delete(path), f.as(user).remove(path));
        } else if (op === "rename") {
          const ok = old && hasParent(to);
          await expect(ok, f.as(user).rename(path, to));
          if (ok && model.delete(path)) model.set(to, old);
        } else {
          const keep = op === "append" ? old?.size ?? 0 : 0;
          const ok = hasParent(path) && total(user, path) + keep + size <= 100;
          await expect(ok, f.put(user, path, size, { keep }));
          if (ok) model.set(path, { user, size: keep + size });
        }
        for (const name of ["alice", "bob"]) {
          const { used, reserved } = await f.quotas.quotaOf({ name });
          assert.deepEqual([used.bytes, reserved.bytes], [total(name), 0]);
        }
      }
    }),
    { seed: 5, numRuns: 12 },
  );
});

Deno.test("a crash on either side of a change leaves the right owner", async () => {
  await using f = await fixture();
  const ledger = `${f.path}/state/ledger.jsonl`;
  const tearLastLine = async () => await Deno.truncate(ledger, (await Deno.stat(ledger)).size - 3);
  await f.put("alice", "/d/a", 10);
  await f.put("bob", "/d/a", 20);
  await f.restart(tearLastLine);
  await f.as("alice").rename("/d", "/e");
  await f.restart(tearLastLine);
  assert.deepEqual([await f.used("alice"), await f.used("bob")], [0, 20]);
  await f.as("alice").rename("/e", "/d");
  await f.restart(() => tearLastLine().then(() => f.root.rename("/d", "/e")));
  assert.equal(await f.used("bob"), 20);
  await f.as("alice").remove("/e/a");
  await f.restart(tearLastLine);
  assert.equal(await f.used("bob"), 0);
});

Deno.test("room freed behind the server's back is noticed", async () => {
  await using f = await fixture();
  await f.put("alice", "/a", 100);
  await Deno.remove(`${f.path}/root/a`);
  f.clock.advance(60_000);
  await f.put("alice", "/b", 100);
  assert.equal(await f.used("alice"), 100);
});

Deno.test("state that is in use, or from a newer version, is refused and left alone", async () => {
  await using f = await fixture();
  await assert.rejects(f.open(), /another quota manager/);
  const newer = '{"format":"gumdrop-quota-ledger","version":2}\n';
  await assert.rejects(f.restart(() => f.write("state/ledger.jsonl", newer)), /newer version/);
  assert.equal(await Deno.readTextFile(`${f.path}/state/ledger.jsonl`), newer);
});

Deno.test("the Java server's files hold until limits are set and the home is counted", async () => {
  await using f = await fixture({
    "state/alice.usage": "#Quota\nstorage.used=70\nmessage.count=3\n",
    "state/alice.policy": "storage.limit = 75\r\nmessage.limit=-1\r\n",
    "root/d/old": "x".repeat(40),
  });
  await assert.rejects(f.put("alice", "/a", 6), OVER);
  await f.put("bob", "/b", 9);
  f.as("alice", { home: true });
  assert.equal(await f.used("alice"), 40);
  await f.quotas.setLimits("alice", undefined);
  await f.restart();
  const { used, limits } = await f.quotas.quotaOf({ name: "alice" });
  assert.deepEqual([used.bytes, limits.bytes], [40, 100]);
});

Deno.test("reservations against a store's own usage count bytes and messages", async () => {
  await using f = await fixture();
  await f.quotas.setLimits("alice", { messages: 2 });
  const reserve = () => f.quotas.reserve({ name: "alice" }, () => ({ bytes: 50, messages: 1 }));
  using first = await reserve();
  using second = await reserve();
  assert.ok(first.grow({ bytes: 30, messages: 1 }));
  assert.ok(!second.grow({ bytes: 21 }) && !second.grow({ messages: 1 }));
  first[Symbol.dispose]();
  first[Symbol.dispose]();
  assert.ok(!first.grow({ bytes: 1 }) && !second.grow({ bytes: 51 }));
  assert.ok(second.grow({ bytes: 50, messages: 1 }));
});

Deno.test("a tree that exposes the manager's state is refused", async () => {
  await using f = await fixture();
  const above = await RootedFileSystem.open(f.path);
  assert.throws(() => f.quotas.files(above, { name: "ann" }), /move storage-dir/);
});
