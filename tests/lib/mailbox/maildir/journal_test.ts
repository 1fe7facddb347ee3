import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Journal } from "../../../../lib/mailbox/maildir/journal.ts";
import { fakeClock } from "../../../support/log.ts";
import { testStore } from "../../../support/mail.ts";
import { tempDir } from "../../../support/temp.ts";
import { add, openInbox, stateOf, uids } from "../contract.ts";

/** Released formats: every later version must open these. */
const INDEX_V1 = `gumdrop-index 1
2a489cfd 000000000000421
d09a6e31 [["folder",7,1700000000,9],["keywords",["$Junk"]],["message",5,3,":2,S",[],"one",3,2,1000]]
ac082687 [["message",8,9,":2,",[],"two",3,3,2000],["message",8,10,":2,",[],"three",3,3,3000]]
c61d5887 [["keywords",["$Junk","","","","","","","","","","","","","","","","","","","","","","","","","","Far"]]]
1b737eb8 [["flags",9,9,":2,Fa",["Far"]]]
8f5a73cd [["expunge",10,10]]
`;
const FOLDER_V1 = `gumdrop-folder 1\n1700000000\n$Junk\n${"\n".repeat(25)}Far\n`;

async function version1() {
  const mail = await testStore({ clock: fakeClock(1_600_000_000_000) });
  await mail.write("alice/gumdrop-index", INDEX_V1);
  await mail.write("alice/gumdrop-folder", FOLDER_V1);
  await Deno.utime(await mail.write("alice/cur/one:2,S", "1\n"), 1, 1);
  await Deno.utime(await mail.write("alice/cur/two:2,Fa", "2\r\n"), 2, 2);
  return mail;
}

async function replay(path: string) {
  const records = [];
  const journal = new Journal(path);
  return { state: await journal.load((record) => records.push(record)), records, journal };
}

Deno.test("a folder in format 1 opens", async () => {
  await using mail = await version1();
  await using inbox = await openInbox(mail);
  assert.deepEqual(stateOf(inbox), {
    uidValidity: 1700000000,
    uidNext: 11,
    highestModseq: 10,
    keywords: ["$Junk", "Far"],
    rows: [[3, 3, 1000, 5, ["\\Seen"]], [9, 3, 2000, 9, ["\\Flagged", "$Junk", "Far"]]],
  });
  assert.deepEqual(await mail.inbox("alice"), ["1\r\n", "2\r\n"]);
});

Deno.test("a journal cut or altered at any byte is never taken for a shorter history", async () => {
  await using dir = await tempDir();
  const path = await dir.write("index", INDEX_V1);
  const { records } = await replay(path);
  for (let at = 0; at < INDEX_V1.length; at++) {
    Deno.writeTextFileSync(path, INDEX_V1.slice(0, at));
    assert.equal((await replay(path)).state, "damaged", `cut at ${at}`);
    Deno.writeTextFileSync(path, `${INDEX_V1.slice(0, at)}#${INDEX_V1.slice(at + 1)}`);
    const altered = await replay(path);
    if (altered.state !== "damaged") assert.deepEqual(altered.records, records);
  }
});

Deno.test("an append torn at any byte loses only itself", async () => {
  await using dir = await tempDir();
  const path = await dir.write("index", INDEX_V1);
  const { journal, records } = await replay(path);
  await journal.append([["expunge", 11, 3], ["expunge", 11, 9]]);
  const tail = Deno.readTextFileSync(path).slice(INDEX_V1.length);
  for (let at = 0; at <= tail.length; at++) {
    Deno.writeTextFileSync(path, INDEX_V1 + tail.slice(0, at));
    const torn = await replay(path);
    assert.equal(torn.records.length, records.length + (at === tail.length ? 2 : 0));
    await torn.journal.append([["expunge", 12, 9]]);
    const next = await replay(path);
    assert.deepEqual([next.state, next.records], ["whole", [...torn.records, ["expunge", 12, 9]]]);
  }
});

Deno.test("a crash between the files and the journal changes no UID", async () => {
  await using mail = await version1();
  await mail.write("alice/gumdrop-index", `${INDEX_V1}0badc0de [["mess`);
  await mail.write("alice/cur/four:2,", "4\r\n");
  await Deno.rename(`${mail.path}/alice/cur/one:2,S`, `${mail.path}/alice/cur/one:2,T`);
  await using inbox = await openInbox(mail);
  assert.deepEqual([inbox.uidValidity, uids(inbox.messages)], [1700000000, [3, 9, 11]]);
  assert.deepEqual(uids(inbox.changedSince(10)), [3, 11]);
});

Deno.test("each loss of the journal raises UIDVALIDITY, even with a slow clock", async () => {
  await using mail = await version1();
  const path = `${mail.path}/alice/gumdrop-index`;
  const losses = [
    () => Deno.truncate(path, INDEX_V1.length - 1),
    () => Deno.remove(path),
    () => Deno.writeFile(path, Buffer.alloc(500)),
  ];
  for (const [count, lose] of losses.entries()) {
    await lose();
    await mail.restart();
    await using inbox = await openInbox(mail);
    assert.equal(inbox.uidValidity, 1700000001 + count);
    assert.deepEqual(inbox.messages.map((m) => m.flags), [["\\Seen"], ["\\Flagged", "$Junk"]]);
  }
  assert.equal(mail.records.filter(({ level }) => level === "warn").length, 3);
});

Deno.test("a newer format is refused and left as it is", async () => {
  for (const name of ["gumdrop-index", "gumdrop-folder"]) {
    await using mail = await version1();
    const path = await mail.write(`alice/${name}`, `${name} 2\nanything`);
    await assert.rejects(openInbox(mail), { name: "OperatorError", message: /newer Gumdrop/ });
    assert.equal(await Deno.readTextFile(path), `${name} 2\nanything`);
  }
});

Deno.test("compaction bounds the journal and forgets no UID or modseq", async () => {
  await using mail = await version1();
  for (let n = 0; n < 100; n++) await mail.write(`alice/cur/${n}:2,`, "");
  await using inbox = await openInbox(mail);
  for (let n = 0; n < 10; n++) await inbox.changeFlags(inbox.messages, add(`k${n}`));
  await inbox.expunge(inbox.messages.slice(1));
  // The stored index lists the expunges after modseq 7.
  const expunged = inbox.expungedSince(7)!;
  const { records } = await replay(`${mail.path}/alice/gumdrop-index`);
  assert.equal(records.length, 3 + expunged.length);
  await mail.restart();
  await using reopened = await openInbox(mail);
  assert.deepEqual(reopened.expungedSince(7), expunged);
  assert.deepEqual(stateOf(reopened), stateOf(inbox));
});

Deno.test("a journal that is replaced under a running store is written anew", async () => {
  for (const replacement of ["", "x".repeat(2000)]) {
    await using mail = await version1();
    await using inbox = await openInbox(mail);
    await mail.write("alice/gumdrop-index", replacement);
    await inbox.changeFlags(inbox.messages, add("\\Draft"));
    await mail.restart();
    await using reopened = await openInbox(mail);
    assert.deepEqual(stateOf(reopened), stateOf(inbox));
  }
});
