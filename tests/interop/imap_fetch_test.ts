import assert from "node:assert/strict";
import { SAMPLES } from "../lib/mime/samples.ts";
import { imapFixture } from "../protocols/imap/fixture.ts";
import { DOVECOT_PROGRAMS, startDovecot } from "../support/dovecot.ts";
import { fetched, imapLogin } from "../support/imap_responses.ts";
import { testStore } from "../support/mail.ts";
import { interopTest } from "../support/programs.ts";

const PARTS = ["1", "2", "3", "1.1", "1.2", "2.1", "2.2", "2.2.1", "9"];
const SECTIONS = [
  "",
  "HEADER",
  "TEXT",
  "HEADER.FIELDS (Subject to)",
  "HEADER.FIELDS (Received)",
  "HEADER.FIELDS.NOT (Subject Received)",
  "2.HEADER.FIELDS (Subject)",
  ...PARTS,
  ...["1", "2", "2.2"].flatMap((part) => [`${part}.MIME`, `${part}.HEADER`, `${part}.TEXT`]),
];
const ITEMS = [
  ..."ENVELOPE BODY BODYSTRUCTURE RFC822.SIZE RFC822 RFC822.HEADER RFC822.TEXT".split(" "),
  ...SECTIONS.map((section) => `BODY[${section}]`),
  ...["", "TEXT", "2", "HEADER.FIELDS (Subject)"].map((section) => `BODY[${section}]<3.9>`),
];
const BINARY_ITEMS = ["1", "2", "3"].flatMap((part) => [
  `BINARY.SIZE[${part}]`,
  `BINARY[${part}]`,
  `BINARY[${part}]<2.4>`,
]);
/** Where Dovecot departs from the RFCs and we do not. */
const DEPARTURES = [
  // RFC 2045 §5.2: text/plain. Dovecot has an empty subtype.
  /^a type without a subtype: BODY(STRUCTURE)?$/,
  // RFC 2231 §7: an encoded value has no bare space.
  /^continued parameters: BODYSTRUCTURE$/,
  // RFC 2046 §5.1.1: the line ending before a delimiter is no part of the body.
  /^an empty enclosed message: BODY(STRUCTURE|\[1\])?$/,
  // RFC 3516 §4.3: the size is that of the data. Dovecot 2.3 gives 2^64 - 1 for this part.
  /^attachments: BINARY.SIZE\[2\]$/,
  // RFC 3501 §6.4.5: no empty line is added to a message that has none.
  /^no empty line: BODY\[HEADER.FIELDS /,
];

interopTest("FETCH answers as Dovecot does", DOVECOT_PROGRAMS, async () => {
  await using dovecot = await startDovecot();
  await using mail = await testStore();
  await using theirs = await imapLogin(dovecot.imapPort);
  await using ours = await imapLogin(imapFixture({ store: mail.store }).connect());
  for (const message of SAMPLES.values()) {
    await Promise.all([theirs.append("INBOX", message), mail.deliver("alice", message)]);
  }
  for (const client of [theirs, ours]) await client.ok("EXAMINE INBOX");

  const names = [...SAMPLES.keys()];
  const differences = [];
  async function compare(set: string, items: string) {
    const command = `FETCH ${set} (${items})`;
    const [expected, actual] = [fetched(await theirs.ok(command)), fetched(await ours.ok(command))];
    assert.equal(actual.length, expected.length);
    for (const [index, response] of expected.entries()) {
      for (const [item, value] of Object.entries(response)) {
        const [want, got] = [value, actual[index][item]].map((each) => JSON.stringify(each));
        const place = `${names[response.number - 1]}: ${item}`;
        if (DEPARTURES.some((known) => known.test(place))) continue;
        if (want !== got) differences.push(`${place}\n  ${want}\n  ${got}`);
      }
    }
  }
  for (const item of ITEMS) await compare("1:*", item);
  const encoded = ["plain", "base64 alone", "quoted-printable alone", "attachments", "NUL"];
  for (const items of BINARY_ITEMS) {
    await compare(encoded.map((name) => names.indexOf(name) + 1).join(), items);
  }
  assert.ok(differences.length === 0, differences.join("\n"));
});
