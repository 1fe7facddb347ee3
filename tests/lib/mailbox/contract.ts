import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import type { Folder, MailStore } from "../../../lib/mailbox/store.ts";
import { deliver, readText } from "../../support/mail.ts";

/** An empty store, which `restart` replaces with a new one on the same data. */
export interface Subject extends AsyncDisposable {
  store: MailStore;
  restart(): Promise<void>;
}

export const openInbox = async (mail: Subject, user = "alice") =>
  (await mail.store.account(user).open("INBOX"))!;
export const uids = (messages: Folder["messages"]) => messages.map(({ uid }) => uid);
export const add = (...flags: string[]) => ({ mode: "add" as const, flags });

/** All that a client can learn of a folder without reading a message. */
export function stateOf({ uidValidity, uidNext, highestModseq, keywords, messages }: Folder) {
  const rows = messages.map((m) => [m.uid, m.size, m.receivedAt, m.modseq, m.flags]);
  return { uidValidity, uidNext, highestModseq, keywords, rows };
}

async function fill(mail: Subject, count: number) {
  for (let n = 1; n <= count; n++) await deliver(mail.store, ["alice"], `${n}\r\n`);
  return await openInbox(mail);
}

/** Declares the tests that every `MailStore` must pass. */
export function storeContract(kind: string, create: () => Promise<Subject>) {
  const test = (name: string, fn: (mail: Subject) => Promise<void>) =>
    Deno.test(`${kind}: ${name}`, async () => {
      await using mail = await create();
      await fn(mail);
    });

  test("a new user has an empty INBOX and nothing else", async (mail) => {
    const account = mail.store.account("alice");
    assert.deepEqual(await account.folders(), ["INBOX"]);
    assert.equal(await account.open("Other"), undefined);
    await using inbox = (await account.open("inbox"))!;
    assert.deepEqual([inbox.messages.length, inbox.uidNext], [0, 1]);
    assert.ok(inbox.uidValidity > 0 && inbox.highestModseq > 0);
  });

  test("each recipient gets one copy with its own flags", async (mail) => {
    await deliver(mail.store, ["alice", "bob", "alice"], "hello\r\n");
    await using alice = await openInbox(mail);
    await using bob = await openInbox(mail, "bob");
    assert.equal(alice.messages.length, 1);
    await alice.changeFlags(alice.messages, add("\\Seen"));
    await alice.expunge(alice.messages);
    assert.deepEqual(bob.messages[0].flags, []);
    assert.equal(await readText(bob, bob.messages[0]), "hello\r\n");
  });

  test("a large message written from a reused buffer reads back, in ranges too", async (mail) => {
    const buffer = Buffer.alloc(30_000);
    let text = "";
    await using draft = await mail.store.draft();
    for (const letter of "abcdefghijkl") {
      await draft.write(buffer.fill(letter));
      text += buffer.toString();
    }
    await draft.deliver(["alice"]);
    await using inbox = await openInbox(mail);
    const [message] = inbox.messages;
    assert.equal(message.size, text.length);
    assert.equal(await readText(inbox, message), text);
    for (const [offset, length] of [[29_999, 2], [5, 300_000], [359_999, 9], [4e5, 1], [7, 0]]) {
      const part = await readText(inbox, message, { offset, length });
      assert.equal(part, text.slice(offset, offset + length));
    }
  });

  test("a draft that is dropped delivers nothing", async (mail) => {
    {
      await using draft = await mail.store.draft();
      await draft.write(new Uint8Array(100_000));
    }
    await using inbox = await openInbox(mail);
    assert.equal(inbox.messages.length, 0);
  });

  test("arrivals extend the array of messages, and an expunge replaces it", async (mail) => {
    await using first = await fill(mail, 2);
    await using second = await openInbox(mail);
    const held = first.messages;
    await deliver(mail.store, ["alice"], "3\r\n");
    await first.refresh();
    assert.deepEqual(uids(held), [1, 2, 3]);
    await second.expunge([second.messages[1]]);
    await first.refresh();
    assert.deepEqual(held.map((m) => m.expunged), [false, true, false]);
    assert.deepEqual(uids(first.messages), [1, 3]);
    await assert.rejects(readText(first, held[1]), { problem: "gone" });
    assert.deepEqual(uids(await first.changeFlags(held, add("\\Seen"))), [1, 3]);
  });

  test("flags ignore letter case, and a change to nothing is no change", async (mail) => {
    await using inbox = await fill(mail, 1);
    await inbox.changeFlags(inbox.messages, add("\\SEEN", "$Junk", "$JUNK"));
    assert.deepEqual(inbox.messages[0].flags, ["\\Seen", "$Junk"]);
    const before = stateOf(inbox);
    assert.deepEqual(await inbox.changeFlags(inbox.messages, add("$junk")), []);
    assert.deepEqual(await inbox.changeFlags(inbox.messages, { mode: "remove", flags: ["x"] }), []);
    assert.deepEqual(stateOf(inbox), before);
  });

  test("keywords run out with a refusal, and all survive a restart", async (mail) => {
    await using inbox = await fill(mail, 1);
    for (let n = 0; inbox.acceptsNewKeywords; n++) {
      await inbox.changeFlags(inbox.messages, add(...[..."abcdefghijklmnop"].map((k) => k + n)));
    }
    await assert.rejects(inbox.changeFlags(inbox.messages, add("more")), { problem: "limit" });
    assert.equal(inbox.messages[0].flags.length, inbox.keywords.length);
    await mail.restart();
    await using reopened = await openInbox(mail);
    assert.deepEqual(stateOf(reopened), stateOf(inbox));
  });

  test("concurrent deliveries, flag changes and reads lose nothing", async (mail) => {
    await using inbox = await fill(mail, 1);
    const [first] = inbox.messages;
    await Promise.all(Array.from({ length: 20 }, async (_, n) => {
      await deliver(mail.store, ["alice", "bob"], `new ${n}\r\n`);
      await using own = await openInbox(mail);
      await own.changeFlags([first], add(`k${n}`));
      assert.equal(await readText(own, first), "1\r\n");
    }));
    await inbox.refresh();
    assert.equal(first.flags.length, 20);
    assert.equal(
      new Set(await Promise.all(inbox.messages.map((m) => readText(inbox, m)))).size,
      21,
    );
    assert.equal(inbox.uidNext, 22);
  });

  Deno.test(`${kind}: any sequence of operations agrees with a model`, async () => {
    const step = fc.record({
      kind: fc.constantFrom("deliver", "deliver", "add", "remove", "replace", "expunge", "restart"),
      picks: fc.array(fc.nat(5), { maxLength: 3 }),
      flags: fc.subarray(["\\Seen", "\\Deleted", "\\Draft", "$Junk", "Work"]),
    });
    const steps = fc.array(step, { minLength: 20, maxLength: 30 });
    const property = fc.asyncProperty(steps, async (steps) => {
      await using mail = await create();
      const model = new Map<number, Set<string>>();
      let inbox = await openInbox(mail);
      let nextUid = 1;
      for (const { kind, picks, flags } of steps) {
        const before = stateOf(inbox);
        const picked = inbox.messages.filter((_, position) => picks.includes(position));
        const changed = [];
        if (kind === "deliver") {
          await deliver(mail.store, ["alice"], `${nextUid}\r\n`);
          await inbox.refresh();
          changed.push(nextUid);
          model.set(nextUid++, new Set());
        } else if (kind === "expunge") {
          await inbox.expunge(picked);
          for (const { uid } of picked) model.delete(uid);
        } else if (kind === "restart") {
          await inbox[Symbol.asyncDispose]();
          await mail.restart();
          inbox = await openInbox(mail);
          assert.deepEqual(stateOf(inbox), before);
        } else {
          for (const { uid } of picked) {
            const [old, named] = [model.get(uid)!, new Set(flags)];
            const now = { add: old.union(named), remove: old.difference(named), replace: named };
            if (now[kind].symmetricDifference(old).size > 0) changed.push(uid);
            model.set(uid, now[kind]);
          }
          assert.deepEqual(uids(await inbox.changeFlags(picked, { mode: kind, flags })), changed);
        }
        assert.deepEqual(inbox.messages.map((m) => [m.uid, new Set(m.flags)]), [...model]);
        assert.deepEqual(uids(inbox.changedSince(before.highestModseq)), changed);
        assert.deepEqual(uids(inbox.changedSince(0)), [...model.keys()]);
        const moved = changed.length > 0 || model.size !== before.rows.length;
        assert.equal(Math.sign(inbox.highestModseq - before.highestModseq), Number(moved));
      }
      for (const m of inbox.messages) assert.equal(await readText(inbox, m), `${m.uid}\r\n`);
      await inbox[Symbol.asyncDispose]();
    });
    await fc.assert(property, { seed: 1, numRuns: 8 });
  });
}
