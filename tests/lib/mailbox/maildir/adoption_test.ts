import assert from "node:assert/strict";
import * as fc from "fast-check";
import { readForeignRecord } from "../../../../lib/mailbox/maildir/adoption.ts";
import { testStore } from "../../../support/mail.ts";
import { tempDir } from "../../../support/temp.ts";
import { openInbox, uids } from "../contract.ts";

const SERVERS = {
  "the Java server": {
    ".uidlist": "# gumdrop-uidlist v1\nuidvalidity 4000000000\nuidnext 21\n" +
      "4 2.b,S=2\n7 1.a\n20 gone\n",
    ".keywords": "# gumdrop-keywords v1\n0 $Junk\n2 Work\n",
  },
  "Dovecot": {
    "dovecot-uidlist": "3 V4000000000 N5 G0123abcd\n4 :2.b,S=2\n7 W3 P1.2 :1.a:2,F\n20 :gone\n",
    "dovecot-keywords": "0 $Junk\n2 Work\n",
  },
  "an early Dovecot": {
    "dovecot-uidlist": "1 4000000000 21\n4 2.b,S=2\n7 1.a:2,\n",
    "dovecot-keywords": "0 $Junk\n2 Work\n",
  },
};

for (const [server, files] of Object.entries(SERVERS)) {
  Deno.test(`the UIDs and keywords of ${server} are taken over, once`, async () => {
    await using mail = await testStore();
    for (const [name, text] of Object.entries(files)) await mail.write(`alice/${name}`, text);
    await mail.write("alice/cur/0.unlisted:2,", "c\n");
    await mail.write("alice/new/1.a", "a\n");
    await mail.write("alice/cur/2.b,S=2:2,Sc", "b\n");
    for (const _ of ["adopted", "reopened"]) {
      await using inbox = await openInbox(mail);
      assert.deepEqual([inbox.uidValidity, uids(inbox.messages)], [4000000000, [4, 7, 21]]);
      assert.deepEqual(inbox.messages[0].flags, ["\\Seen", "Work"]);
      assert.ok(inbox.highestModseq > 1e9);
      assert.deepEqual(await mail.inbox("alice"), ["b\r\n", "a\r\n", "c\r\n"]);
      await mail.restart();
    }
    await Deno.remove(`${mail.path}/alice/gumdrop-index`);
    await using renumbered = await openInbox(mail);
    assert.equal(renumbered.uidValidity, 4000000001);
  });
}

Deno.test("a list whose UIDs repeat is not believed", async () => {
  await using mail = await testStore();
  await mail.write("alice/dovecot-uidlist", "3 V4000000000 N9\n4 :a\n4 :b\n");
  for (const name of ["a", "b"]) await mail.write(`alice/cur/${name}:2,`, name);
  await using inbox = await openInbox(mail);
  assert.deepEqual([inbox.uidValidity, uids(inbox.messages)], [4000000001, [1, 2]]);
});

Deno.test("any list gives distinct UIDs below the next one, or none", async () => {
  await using dir = await tempDir();
  const token = fc.constantFrom(
    "\n1 :",
    "\n2 ",
    "\n7 W1 :",
    "\n0 ",
    "\n4294967296 ",
    "a",
    "b",
    " ",
  );
  const property = fc.asyncProperty(fc.array(token, { maxLength: 6 }), async (tokens) => {
    await dir.write("dovecot-uidlist", `3 V1 N1${tokens.join("")}\n`);
    const { uids = new Map(), uidNext } = (await readForeignRecord(dir.path))!;
    assert.equal(new Set(uids.values()).size, uids.size);
    assert.ok(uids.values().every((uid) => uid > 0 && uid < uidNext && uidNext < 2 ** 32));
  });
  await fc.assert(property, { seed: 1 });
});
