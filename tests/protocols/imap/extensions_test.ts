import assert from "node:assert/strict";
import { MAX_DEPTH } from "../../../lib/mime/structure.ts";
import { imapLogin } from "../../support/imap_responses.ts";
import { imapFixture, NO_TIMEOUTS } from "./fixture.ts";

const script = String.raw;
const numberAfter = (name: string, lines: string[]) =>
  Number(lines.join().match(new RegExp(`${name} \\(?(\\d+)`))[1]);

/** An arrival that no session has seen. */
async function arrive(imap) {
  await using inbox = await imap.openInbox();
  await using draft = await imap.store.draft();
  await inbox.append([{ draft, flags: [] }]);
}

Deno.test("IMAP4rev2 gets UTF-8 names, LIST and ESEARCH, beside an IMAP4rev1 session", async () => {
  const imap = imapFixture({ folders: ["Entwürfe"] });
  await using old = await imap.loggedIn();
  await using session = await imap.loggedIn();
  await session.play("C: a ENABLE imap4rev2 constructor\nS: * ENABLED IMAP4rev2\nS: a OK ...");
  assert.match((await session.ask('SELECT "Entwürfe"')).join("\n"), /^\* LIST .* "Entwürfe"$/m);
  await old.play("C: a SELECT Entw&APw-rfe\nS* a OK ...");
  await arrive(imap);
  const lines = await session.ask("SELECT INBOX");
  assert.match(lines[0], /^\* OK \[CLOSED\]/);
  assert.doesNotMatch(lines.join(), /RECENT|UNSEEN/);
  assert.equal((await session.ask("FETCH 4 FLAGS"))[0], "* 4 FETCH (FLAGS ())");
  assert.equal((await session.ask("SEARCH ALL"))[0], '* ESEARCH (TAG "t") ALL 1:4');
});

Deno.test("a message is recent in the first session that selects it, and EXAMINE leaves it", async () => {
  const imap = imapFixture();
  await arrive(imap);
  await using first = await imap.loggedIn();
  await using second = await imap.loggedIn();
  assert.ok((await second.ask("EXAMINE INBOX")).includes("* 1 RECENT"));
  assert.ok((await first.ask("SELECT INBOX")).includes("* 1 RECENT"));
  assert.ok((await second.ask("SELECT INBOX")).includes("* 0 RECENT"));
  await arrive(imap);
  await second.play("C: a NOOP\nS: * 5 EXISTS\nS: * 1 RECENT\nS: a OK ...");
  await first.play("C: a NOOP\nS: * 5 EXISTS\nS: a OK ...");
  assert.equal((await first.ask("SEARCH RECENT"))[0], "* SEARCH 4");
  assert.equal((await second.ask("FETCH 5 FLAGS"))[0], "* 5 FETCH (FLAGS (\\Recent))");
});

Deno.test("IDLE reports arrivals, flags and expunges unasked, until DONE", async () => {
  const imap = imapFixture();
  await using session = await imap.selected();
  await using other = await imap.selected();
  await session.play("C: a IDLE\nS: + ...");
  await arrive(imap);
  await session.play("S: * 4 EXISTS\nS: * 1 RECENT");
  await other.ask("STORE 1 FLAGS \\Deleted");
  await session.expect("* 1 FETCH (UID 1 FLAGS (\\Deleted))");
  await other.ask("EXPUNGE");
  await session.play("S: * 1 EXPUNGE\nC: done\nS: a OK ...");
  await session.send("b IDLE\r\nc APPEND INBOX {10+}\r\nx LOGOUT\r\n");
  await session.play("S: + ...\nS: b BAD Expected DONE\nC: d IDLE\nS: + ...");
  session.shutDown();
  await session.play("S: * BYE [UNAVAILABLE] ...\nCLOSED");
});

Deno.test("IDLE is under the idle timeout", async () => {
  await using session = imapFixture({ timeouts: { ...NO_TIMEOUTS, idle: 50 } }).connect();
  await session.sendRaw("a LOGIN alice wonderland\r\nb IDLE\r\n");
  await session.play("S* * BYE Timed out\nCLOSED");
});

Deno.test("removing a folder closes it for the remover, and ends other sessions in it", async () => {
  for (const command of ["DELETE Old", "RENAME Old New"]) {
    const imap = imapFixture({ folders: ["Old"], messages: 0 });
    await using remover = await imap.loggedIn();
    await using idler = await imap.loggedIn();
    await using poller = await imap.loggedIn();
    for (const session of [remover, idler, poller]) await session.ask("SELECT Old");
    await idler.play("C: a IDLE\nS: + ...");
    await remover.play(
      `C: a ${command}\nS: * OK [CLOSED] ...\nS: a OK ...\nC: b CHECK\nS: b BAD ...`,
    );
    await idler.play("S: * BYE ...\nS: a NO ...\nCLOSED");
    await poller.play("C: a NOOP\nS: * BYE ...\nS: a OK ...\nCLOSED");
  }
});

Deno.test("UID EXPUNGE removes only what is both named and deleted", async () => {
  await using session = await imapFixture().selected();
  await session.ask("STORE 1:2 FLAGS \\Deleted");
  assert.deepEqual(await session.ask("UID EXPUNGE 2:3"), ["* 2 EXPUNGE", "t OK Expunged"]);
});

Deno.test("a conditional STORE spares what has changed, and always tells MODSEQ", async () => {
  const imap = imapFixture();
  await using session = await imap.loggedIn();
  const modseq = numberAfter("HIGHESTMODSEQ", await session.ask("SELECT INBOX"));
  await using other = await imap.selected();
  await other.ask("STORE 2 FLAGS \\Flagged");
  await session.play(script`
    C: a STORE 1:2 (UNCHANGEDSINCE ${modseq}) +FLAGS.SILENT (\Seen)
    S: * OK [HIGHESTMODSEQ ${modseq}] ...
    S: * 1 FETCH (UID 1 MODSEQ (...))
    S: * 2 FETCH (UID 2 FLAGS (\Flagged) MODSEQ (...))
    S: a OK [MODIFIED 2] ...
    C: b UID STORE 3 (UNCHANGEDSINCE 0) FLAGS (\Seen)
    S: * 3 FETCH (UID 3 FLAGS () MODSEQ (...))
    S: b OK [MODIFIED 3] ...
    C: c STORE 3 +FLAGS.SILENT (\Seen)
    S: * 3 FETCH (UID 3 MODSEQ (...))
    S: c OK ...
    C: d STORE 1 (UNCHANGEDSINCE 9223372036854775808) FLAGS ()
    S: d BAD ...
  `);
});

Deno.test("QRESYNC tells a returning client what it has missed", async () => {
  const imap = imapFixture({ messages: 6 });
  await using session = await imap.selected();
  await session.ask("STORE 1 FLAGS \\Deleted");
  await session.ask("CLOSE");
  await session.play("C: a SELECT INBOX (QRESYNC (1 1))\nS: a BAD ...");
  await session.ask("ENABLE QRESYNC");
  const state = await session.ask("SELECT INBOX");
  const known = `${numberAfter("UIDVALIDITY", state)} ${numberAfter("HIGHESTMODSEQ", state)}`;
  await session.ask("UID STORE 4,6 FLAGS \\Deleted");
  await session.ask("UID STORE 5 FLAGS \\Seen");
  await session.play("C: b EXPUNGE\nS: * VANISHED 4,6\nS: b OK [HIGHESTMODSEQ ...] ...");
  const missed = async (parameters: string) =>
    (await session.ask(`EXAMINE INBOX (QRESYNC (${parameters}))`))
      .filter((line) => /VANISHED|FETCH|^t [^O]/.test(line))
      .map((line) => line.replace(/ MODSEQ \(\d+\)/, " M"));
  const seen = "* 3 FETCH (UID 5 FLAGS (\\Seen) M)";
  assert.deepEqual(await missed(known), ["* VANISHED (EARLIER) 4,6", seen]);
  assert.deepEqual(await missed(`${known} 1:4`), ["* VANISHED (EARLIER) 4"]);
  assert.deepEqual(await missed("1 1"), []);
  imap.override({ expungedSince: () => undefined });
  assert.deepEqual(await missed(known), ["* VANISHED (EARLIER) 1,4,6", seen]);
  assert.deepEqual(await missed(`${known} 1:6 (2,4 3,5)`), ["* VANISHED (EARLIER) 4,6", seen]);
});

Deno.test("while an expunge is held back, HIGHESTMODSEQ stays below it", async () => {
  const imap = imapFixture();
  await using session = await imap.loggedIn();
  await session.ask("ENABLE QRESYNC");
  const modseq = numberAfter("HIGHESTMODSEQ", await session.ask("SELECT INBOX"));
  await using inbox = await imap.openInbox();
  await inbox.expunge([inbox.messages[0]]);
  assert.equal(numberAfter("HIGHESTMODSEQ", await session.ask("STORE 2 FLAGS \\Seen")), modseq);
  await session.play("C: a NOOP\nS: * VANISHED 1\nS: a OK ...");
});

Deno.test("what is turned off is neither advertised nor carried out", async () => {
  await using session = await imapFixture({ disabled: ["IDLE", "MOVE", "CONDSTORE"] }).selected();
  assert.doesNotMatch((await session.ask("CAPABILITY"))[0], /IDLE|MOVE|CONDSTORE|QRESYNC|rev2/);
  assert.equal((await session.ask("ENABLE QRESYNC CONDSTORE IMAP4rev2"))[0], "* ENABLED");
  for (const command of ["IDLE", "MOVE 1 INBOX", "FETCH 1 MODSEQ", "SELECT INBOX (CONDSTORE)"]) {
    assert.match((await session.ask(command)).at(-1), /^t BAD/, command);
  }
});

Deno.test("ID answers with the listener's fields", async () => {
  for (
    const [serverIdFields, answer] of [
      [undefined, '* ID ("name" "Gumdrop")'],
      [new Map([["vendor", 'A "B"']]), '* ID ("vendor" "A \\"B\\"")'],
      [new Map(), "* ID NIL"],
    ]
  ) {
    await using session = await imapFixture({ serverIdFields }).greeted();
    assert.equal((await session.ask('ID ("name" "mutt" "os" nil)'))[0], answer);
    assert.match((await session.ask(`ID (${'"a" "b" '.repeat(30)}"c" "d")`))[0], /^t BAD/);
  }
});

Deno.test("simultaneous MOVEs of a message leave one copy", async () => {
  const imap = imapFixture({ folders: ["a"] });
  await using one = await imap.selected();
  await using two = await imap.selected();
  await Promise.all([one.ask("UID MOVE 1:2 a"), two.ask("UID MOVE 2:3 a")]);
  assert.equal((await one.ask("STATUS a (MESSAGES)"))[0], "* STATUS a (MESSAGES 3)");
});

Deno.test("APPEND takes MIME nested to the limit, and refuses one level more", async () => {
  await using client = await imapLogin(imapFixture().connect());
  const nested = (depth: number) =>
    `${"Content-Type: message/rfc822\r\n\r\n".repeat(depth - 1)}\r\n`;
  await client.append("INBOX", nested(MAX_DEPTH));
  for (const depth of [MAX_DEPTH + 1, 20_000]) {
    const { status, code } = await client.ask(
      "APPEND INBOX ",
      new TextEncoder().encode(nested(depth)),
    );
    assert.deepEqual([status, code], ["NO", ["LIMIT"]]);
  }
  const { untagged } = await client.ok("STATUS INBOX (MESSAGES)");
  assert.deepEqual(untagged, [["STATUS", "INBOX", ["MESSAGES", 1]]]);
});
