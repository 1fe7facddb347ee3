import assert from "node:assert/strict";
import { StoreError } from "../../../lib/mailbox/store.ts";
import { imapFixture, manyMessages } from "./fixture.ts";

const script = String.raw;

Deno.test("SELECT and STATUS describe a mailbox, and a failed SELECT deselects", async () => {
  const imap = imapFixture({ messages: 0 });
  await imap.add("a", ["\\Seen"]);
  await imap.add("b");
  await using session = await imap.loggedIn();
  await session.play(script`
    C: a SELECT inbox
    S: * FLAGS (\Answered \Flagged \Deleted \Seen \Draft)
    S: * OK [PERMANENTFLAGS (\Answered \Flagged \Deleted \Seen \Draft \*)] ...
    S: * 2 EXISTS
    S: * 0 RECENT
    S: * OK [UNSEEN 2] ...
    S: * OK [UIDVALIDITY ...] ...
    S: * OK [UIDNEXT 3] ...
    S: * OK [HIGHESTMODSEQ ...] ...
    S: a OK [READ-WRITE] ...
    C: b STATUS INBOX (messages UNSEEN RECENT UIDNEXT UIDVALIDITY)
    S: * STATUS INBOX (MESSAGES 2 UNSEEN 1 RECENT 0 UIDNEXT 3 UIDVALIDITY ...)
    S: b OK ...
    C: c STORE 2 +FLAGS.SILENT \Seen
    S: c OK ...
    C: d STATUS INBOX (UNSEEN)
    S: * STATUS INBOX (UNSEEN 0)
    S: d OK ...
    C: e STATUS Other (UNSEEN)
    S: e NO [NONEXISTENT] ...
    C: f SELECT Other
    S: * OK [CLOSED] ...
    S: f NO [NONEXISTENT] ...
    C: g FETCH 1 UID
    S: g BAD Select a mailbox first
  `);
  assert.equal(imap.handles.size, 0);
});

Deno.test("nothing changes after EXAMINE, and only CLOSE expunges on leaving", async () => {
  const imap = imapFixture({ messages: 0 });
  await imap.add("a", ["\\Deleted"]);
  await using session = await imap.loggedIn();
  await session.play(script`
    C: a EXAMINE INBOX
    S* * OK [PERMANENTFLAGS ()] ...
    S* a OK [READ-ONLY] ...
    C: b FETCH 1 BODY[]
    S: * 1 FETCH (BODY[] {1}
    S* b OK ...
    C: c STORE 1 FLAGS ()
    S: c NO ...
    C: d EXPUNGE
    S: d NO ...
    C: e CLOSE
    S: e OK ...
  `);
  for (const command of ["SELECT INBOX", "UNSELECT", "SELECT INBOX"]) await session.ask(command);
  await using inbox = await imap.openInbox();
  assert.deepEqual(inbox.messages.map(({ flags }) => flags), [["\\Deleted"]]);
  await session.play("C: f CLOSE\nS: f OK ...");
  assert.deepEqual(inbox.messages, []);
});

Deno.test("STORE answers once a message, and defines a keyword before using it", async () => {
  await using session = await imapFixture().selected();
  await session.play(script`
    C: a STORE 1:2 +FLAGS (\Deleted $Junk)
    S: * FLAGS (... $Junk)
    S: * OK [PERMANENTFLAGS (... $Junk \*)] ...
    S: * 1 FETCH (FLAGS (\Deleted $Junk))
    S: * 2 FETCH (FLAGS (\Deleted $Junk))
    S: a OK ...
    C: b UID STORE 2,9 -FLAGS \Deleted
    S: * 2 FETCH (UID 2 FLAGS ($Junk))
    S: b OK ...
    C: c STORE * FLAGS.SILENT (\Deleted)
    S: c OK ...
    C: d EXPUNGE
    S: * 1 EXPUNGE
    S: * 2 EXPUNGE
    S: d OK ...
  `);
});

Deno.test("a failing store gets a reply that hides its details", async () => {
  const imap = imapFixture();
  await using session = await imap.selected();
  for (
    const [error, reply] of [
      [new StoreError("limit", "/secret"), /^t NO \[LIMIT\] [^/]+$/],
      [new StoreError("full", "/secret"), /^t NO \[UNAVAILABLE\] [^/]+$/],
      [new Error("/secret"), /^t NO \[UNAVAILABLE\] [^/]+$/],
    ]
  ) {
    imap.override({ changeFlags: () => Promise.reject(error) });
    assert.match((await session.ask("STORE 1 +FLAGS.SILENT a")).join(), reply);
  }
  assert.equal(session.records.filter(({ fields }) => fields.reason === "/secret").length, 3);
});

Deno.test("what others expunge keeps its number until an EXPUNGE may be sent", async () => {
  const imap = imapFixture();
  await using session = await imap.selected();
  await using inbox = await imap.openInbox();
  await inbox.expunge([inbox.messages[1]]);
  await imap.add("new");
  await session.play(script`
    C: a FETCH 2:3 UID
    S: * 3 FETCH (UID 3)
    S: a NO [EXPUNGEISSUED] ...
    C: b STORE 2:3 +FLAGS \Seen
    S: * 3 FETCH (FLAGS (\Seen))
    S: b NO [EXPUNGEISSUED] ...
    C: c STORE 2 +FLAGS.SILENT \Seen
    S: c OK ...
    C: d SEARCH ALL
    S: * SEARCH ...
    S: d OK ...
    C: e NOOP
    S: * 2 EXPUNGE
    S: * 3 EXISTS
    S: e OK ...
  `);
});

Deno.test("a silent STORE does not hide what another session changed", async () => {
  const imap = imapFixture();
  await using session = await imap.selected();
  await using other = await imap.selected();
  await other.ask("STORE 1 +FLAGS \\Flagged");
  await session.play(script`
    C: a STORE 1:2 +FLAGS.SILENT \Seen
    S: * 1 FETCH (UID 1 FLAGS (\Flagged \Seen))
    S: a OK ...
  `);
});

Deno.test("commands on a large, unchanged folder look at few of its messages", async () => {
  const imap = imapFixture({ messages: 0 });
  let looks = 0;
  const messages = new Proxy(manyMessages(20_000), {
    get: (target, key) => (looks++, target[key]),
  });
  imap.override({ messages });
  await using _first = await imap.selected();
  looks = 0;
  await using session = await imap.selected();
  const commands = ["NOOP", "STATUS INBOX (UNSEEN)", "UID FETCH 20000:4294967295 FAST", "EXPUNGE"];
  for (const command of commands) assert.match((await session.ask(command)).at(-1), /^t OK/);
  assert.ok(looks < 200, `${looks}`);
});
