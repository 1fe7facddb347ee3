import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { DOVECOT_PROGRAMS, startDovecot } from "../support/dovecot.ts";
import { fetched, imapLogin, pairs, responses } from "../support/imap_responses.ts";
import { interopTest, run } from "../support/programs.ts";
import { startMailServer } from "../support/server.ts";

const bytes = (text: string) => Buffer.from(text.replace(/\r?\n/g, "\r\n"), "latin1");
const utf8 = (text: string) => Buffer.from(text).toString("latin1");
const base64 = (text: string) => Buffer.from(text).toString("base64").replace(/.{60}/g, "$&\n");

const MESSAGES = [
  `From: "Ann Smith" <ann@example.com>\nTo: bob@example.org\nSubject: Quarterly\n\treport
Date: Mon, 2 Feb 2026 23:30:00 -0800\nMessage-ID: <one@example.com>\n\nFigures are UP.\n`,
  `From: =?iso-8859-1?Q?J=FCrgen_M=FCller?= <jm@example.de>\nCc: ann@example.com
Subject: =?utf-8?B?0J7RgtC/0YPRgdC6?= =?utf-8?Q?_caf=C3=A9?=\nDate: 3 Feb 26 00:10 +0100
Content-Type: text/plain; charset=iso-8859-1\nContent-Transfer-Encoding: quoted-printable
\nSch=F6ne Gr=FC=DFe aus M=FCn=\nchen\n`,
  `Subject: =?ISO-2022-JP?B?GyRCRnxLXBsoQg==?= =?ISO-2022-JP?B?GyRCOGwbKEI=?=\nBcc: hidden@example.com
Date: Sun, 1 Feb 2026 12:00:00 +0900 (JST)\nContent-Type: text/plain; charset=shift_jis
\n\x93\x8c\x8b\x9e\n`,
  `Subject: parts\nMIME-Version: 1.0\nX-Tag: first\nX-Tag: second\nX-Empty:
Content-Type: multipart/mixed; boundary=b\n\n--b\nContent-Type: text/html; charset=utf-8
Content-Transfer-Encoding: base64\n\n${base64("<p>Καλημέρα κόσμος</p>")}\n--b
Content-Type: application/octet-stream; name=ledger.bin\nContent-Transfer-Encoding: base64
\n${base64("opaque")}\n--b\nContent-Type: message/rfc822\n\nSubject: forwarded
Content-Type: text/plain; charset=koi8-r\n\n\xf0\xd2\xc9\xd7\xc5\xd4 inner\n--b--\n`,
  `Subject: ${utf8("Ångström")}\nDate: not a date\n\n${utf8("unlabelled naïve text")}\n`,
  `Subject: long\nDate: 15 Jan 1999 10:00 GMT\nContent-Type: text/plain; charset=utf-8
Content-Transfer-Encoding: base64\n\n${base64(`${"é filler ".repeat(20_000)}needle`)}\n`,
  `Subject: header only\nTo: team: ann@example.com, cy@example.net;\n`,
];
const FLAGS = ["\\Seen", "\\Seen \\Answered $Work", "\\Flagged", "\\Draft Later", "\\Deleted", ""];

const KEYS = [
  ..."ALL RECENT NEW OLD 1 2:4 * 5:* 7:2,1 3,900 $".split(" "),
  ...["SEEN", "ANSWERED", "FLAGGED", "DRAFT", "DELETED", "KEYWORD $work", "KEYWORD none"]
    .flatMap((key) => [key, `un${key}`]),
  ...["2:3", "*", "1", "50:*", "50:60"].map((set) => `UID ${set}`),
  ...[0, 200, 100_000].flatMap((size) => [`LARGER ${size}`, `SMALLER ${size}`]),
  ...["BEFORE", "ON", "SINCE", "SENTBEFORE", "SENTON", "SENTSINCE"]
    .flatMap((key) => [`${key} 2-Feb-2026`, `${key} "03-feb-2026"`]),
  ...["smith", '"ann smith"', '"MÜLLER"', "@example.", '""'].map((text) => `FROM ${text}`),
  ...["TO bob", "TO cy@example.net", "CC ann", "BCC hidden", "TO nobody"],
  ...["quarterly report", "отпуск CAFÉ", "日本語", "ångström", "utf-8", "forwarded", ""]
    .map((text) => `SUBJECT "${text}"`),
  ...["x-tag SECOND", 'X-Empty ""', 'X-None ""', "Message-ID <one@example.com>", "X-Tag x-tag"]
    .map((field) => `HEADER ${field}`),
  ...[
    ...["are up", "SCHÖNE", "münchen", "東京", "ΚΌΣΜΟΣ", "привет", "opaque", "ledger", "inner"],
    ...["forwarded", "naïve", "needle", "quarterly", "x-tag: first", "Jürgen", "absent"],
  ].flatMap((text) => [`BODY "${text}"`, `TEXT "${text}"`]),
];

const { key } = fc.letrec((tie) => ({
  key: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(...KEYS),
    tie("key").map((inner) => `NOT (${inner})`),
    fc.tuple(tie("key"), tie("key")).map(([a, b]) => `OR ${a} ${b}`),
    fc.tuple(tie("key"), tie("key")).map(([a, b]) => `(${a} ${b})`),
  ),
}));

/** What a mail program would learn of an account. */
async function survey(client) {
  const names = async (command: string) =>
    responses(await client.ok(`${command} "" *`), command).map((each) => each[2]).sort();
  const folders = {};
  for (const name of await names("LIST")) {
    const status = await client.ask(`STATUS "${name}" (MESSAGES UIDNEXT UIDVALIDITY UNSEEN)`);
    if (status.status !== "OK") continue;
    await client.ok(`EXAMINE "${name}"`);
    const items = "(FLAGS INTERNALDATE RFC822.SIZE BODY.PEEK[])";
    const messages = fetched(await client.ok(`UID FETCH 1:* ${items}`));
    for (const each of messages) each.FLAGS = each.FLAGS.filter((flag) => flag !== "\\Recent");
    await client.ok("CLOSE");
    folders[name] = { ...pairs(responses(status, "STATUS")[0][1]), messages };
  }
  return { folders, subscribed: await names("LSUB") };
}

interopTest("Beside Dovecot", DOVECOT_PROGRAMS, async (t) => {
  await using dovecot = await startDovecot();
  await using server = await startMailServer({ all: { "allow-plaintext-login": true } });
  await using theirs = await imapLogin(dovecot.imapPort);
  await using ours = await imapLogin(server.port("imap", "starttls"));

  for (const client of [theirs, ours]) {
    // The first message goes again, so that UIDs differ from sequence numbers.
    await client.append("INBOX", "Subject: gone\r\n\r\n", "(\\Deleted)");
    await client.ok("SELECT INBOX");
    await client.ok("CLOSE");
    for (const [index, text] of MESSAGES.entries()) {
      const options = `(${FLAGS[index] ?? ""}) "0${index + 1}-Feb-2026 12:00:00 +0000"`;
      await client.append("INBOX", bytes(text), options);
    }
    await client.ok("SELECT INBOX");
    await client.ok("SEARCH RETURN (SAVE) 2,4");
  }

  async function differences(commands: (string | (string | Uint8Array)[])[]) {
    const found = [];
    for (const command of commands) {
      const [expected, actual] = await Promise.all([theirs, ours].map(async (client) => {
        const answer = await client.ask(...[command].flat());
        const extended = responses(answer, "ESEARCH").map((each) => each.slice(1));
        return JSON.stringify([answer.status, responses(answer, "SEARCH"), extended]);
      }));
      if (actual !== expected) found.push(`${command}: ${actual}, Dovecot ${expected}`);
    }
    return found;
  }

  await t.step("each search key finds the same messages", async () => {
    assert.deepEqual(await differences(KEYS.map((each) => `SEARCH CHARSET UTF-8 ${each}`)), []);
  });

  await t.step("so do keys in combination", async () => {
    const keys = await fc.sample(key, { seed: 6, numRuns: 80 });
    assert.deepEqual(await differences(keys.map((each) => `UID SEARCH CHARSET UTF-8 ${each}`)), []);
  });

  await t.step("charsets, result options and refusals agree", async () => {
    const options = ["", "MIN", "MAX", "COUNT", "MIN MAX ALL COUNT", "SAVE", "SAVE MIN MAX"];
    const commands = [
      ["SEARCH CHARSET ISO-8859-1 FROM ", bytes("m\xfcller")],
      ["SEARCH CHARSET KOI8-R BODY ", bytes("\xd0\xd2\xc9"), " SUBJECT ", bytes("parts")],
      ["SEARCH CHARSET ISO-2022-JP SUBJECT ", bytes("\x1b$BF|K\\\x1b(B")],
      ...options.flatMap((each) => [
        `UID SEARCH RETURN (${each}) UNDRAFT`,
        "SEARCH $",
        `SEARCH RETURN (${each}) BODY absent`,
        "UID SEARCH UID $",
      ]),
      ...["CHARSET x-none ALL", "RETURN (BOGUS) ALL", "BOGUS", "OR ALL", "FROM", "ON 1-Foo-2026"]
        .flatMap((each) => [`SEARCH ${each}`, "SEARCH ALL"]),
    ];
    assert.deepEqual(await differences(commands), []);
  });

  await t.step("its Maildir opens in place", async () => {
    await using writer = await imapLogin(dovecot.imapPort, "bob");
    const names = ["INBOX", "Work", "Work/2026", "Entw&APw-rfe", "Old mail/&ZeVnLIqe-", "Empty"];
    for (const name of names.slice(1)) await writer.ok(`CREATE "${name}"`);
    for (const name of names.slice(0, -1)) {
      for (const [index, text] of MESSAGES.slice(0, 5).entries()) {
        await writer.append(`"${name}"`, bytes(text), `(${FLAGS[index]})`);
      }
      await writer.ok(`SELECT "${name}"`);
      await writer.ok(`STORE 3 +FLAGS ($Forwarded Tag${name.length})`);
      await writer.ok("STORE 1 +FLAGS (\\Deleted)");
      await writer.ok("CLOSE");
    }
    for (const name of names.slice(2, 5)) await writer.ok(`SUBSCRIBE "${name}"`);
    const expected = await survey(writer);
    assert.deepEqual(expected.folders.Work.messages.map(({ UID }) => UID), [2, 3, 4]);
    await writer.ok("LOGOUT");

    const copy = await run("cp", ["-a", `${dovecot.mailPath}/bob`, `${server.dir.path}/mail/bob`]);
    assert.equal(copy.code, 0, copy.output);
    await using reader = await imapLogin(server.port("imap", "starttls"), "bob");
    assert.deepEqual(await survey(reader), expected);
    const { code } = await reader.append("Work", "Subject: next\r\n\r\n");
    assert.deepEqual(code, ["APPENDUID", expected.folders.Work.UIDVALIDITY, 6]);
  });
});
