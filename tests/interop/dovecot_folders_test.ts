import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { DOVECOT_PROGRAMS, startDovecot } from "../support/dovecot.ts";
import { type Answer, fetched, imapLogin, pairs } from "../support/imap_responses.ts";
import { interopTest } from "../support/programs.ts";
import { startMailServer } from "../support/server.ts";

const LISTINGS = [
  'LIST "" ""',
  'LIST "" *',
  'LIST "" %',
  'LIST "" inbox',
  'LIST "Fruit/" %',
  'LIST "" %/%',
  'LIST "" (INBOX "Fruit/%" Caf*) RETURN (CHILDREN SUBSCRIBED)',
  'LIST () "" %',
  'LIST (SUBSCRIBED) "" *',
  'LIST (SUBSCRIBED) "" %',
  'LIST (SUBSCRIBED RECURSIVEMATCH) "" %',
  'LIST "" % RETURN (STATUS (MESSAGES UNSEEN SIZE))',
  'LSUB "" *',
  'LSUB "" %',
];

const message = (text: string) => Buffer.from(`Subject: ${text}\r\n\r\n${text}\r\n`);

const SCRIPT = [
  "NAMESPACE",
  ...[
    "Fruit",
    "Fruit/Apple",
    "Fruit/Pear/",
    "Deep/er/est",
    "Caf&AOk-",
    '"A b"',
    "Gone",
    "Fruit",
    "inbox",
  ]
    .map((name) => `CREATE ${name}`),
  ...["INBOX", "Fruit/Apple", "Deep/er/est", "Gone"].map((name) => `SUBSCRIBE ${name}`),
  "DELETE Gone",
  "DELETE Gone",
  "DELETE INBOX",
  ['APPEND INBOX (\\Seen work) " 7-Jul-1996 02:44:25 -0700" ', message("one")],
  ['APPEND INBOX "01-Jan-2020 00:00:00 +0000" ', Buffer.from("A: bare\n\nLF\n")],
  ['APPEND inbox () "01-Jan-2021 00:00:00 +0530" ', message("three")],
  ["APPEND Gone ", message("lost")],
  "STATUS INBOX (MESSAGES RECENT UNSEEN UIDNEXT SIZE)",
  "STATUS Gone (MESSAGES)",
  "STATUS INBOX (COLOUR)",
  ...LISTINGS,
  "SELECT INBOX",
  "COPY 1,3 Fruit",
  "COPY 1 Gone",
  "COPY 9 Fruit",
  "UID COPY 9 Fruit",
  "UID MOVE 2 Fruit",
  "MOVE 1 Caf&AOk-",
  "RENAME Fruit Food",
  "RENAME Fruit Drink",
  "RENAME Food Caf&AOk-",
  "RENAME Deep Shallow",
  "UNSUBSCRIBE Gone",
  "EXAMINE Food",
  "FETCH 1:* (UID FLAGS INTERNALDATE RFC822.SIZE BODY[])",
  "UNSELECT",
  // A leaf: Dovecot goes on listing a deleted parent as selectable.
  "DELETE Food/Pear",
  ...LISTINGS,
];

/** What the RFCs leave to the server. */
const OPTIONAL = /^\\(Marked|UnMarked|Recent)$/i;
const COMPARED = ["NAMESPACE", "LIST", "LSUB", "STATUS", "EXPUNGE"];

function essence(command: string, answer: Answer) {
  // Dovecot tells of children in the extended syntax only when it is asked to.
  const children = !command.includes("(") || command.includes("CHILDREN");
  const attributes = (list) =>
    list.filter((each) => !OPTIONAL.test(each) && (children || !/Children$/.test(each))).sort();
  const withoutValidity = ([name, , ...uids]) =>
    /^(COPY|APPEND)UID$/.test(name) ? [name, ...uids] : [];
  const responses = answer.untagged.flatMap((values) => {
    const [kind, first, ...rest] = values;
    if (kind === "OK") return first[0] === "COPYUID" ? [withoutValidity(first)] : [];
    if (kind === "LIST" || kind === "LSUB") return [[kind, attributes(first), ...rest]];
    if (kind === "STATUS") return [[kind, first, Object.entries(pairs(rest[0])).sort()]];
    return values.some((value) => COMPARED.includes(value)) ? [values] : [];
  });
  return {
    status: answer.status,
    code: answer.status === "OK"
      ? withoutValidity(answer.code)
      : answer.code.filter((code) => code === "TRYCREATE" || code === "ALREADYEXISTS"),
    responses: responses.map((each) => JSON.stringify(each)).sort(),
    messages: fetched(answer).map((each) => ({ ...each, FLAGS: attributes(each.FLAGS) })),
  };
}

interopTest("folder commands are answered as Dovecot answers them", DOVECOT_PROGRAMS, async () => {
  await using dovecot = await startDovecot();
  await using server = await startMailServer({ imap: { "allow-plaintext-login": true } });
  await using theirs = await imapLogin(dovecot.imapPort);
  await using ours = await imapLogin(server.port("imap", "starttls"));
  const differences = [];
  for (const step of SCRIPT) {
    const parts = [step].flat();
    const [actual, expected] = [await ours.ask(...parts), await theirs.ask(...parts)]
      .map((answer) => JSON.stringify(essence(parts[0], answer)));
    if (actual !== expected) {
      differences.push(`${parts[0]}\n  we:      ${actual}\n  Dovecot: ${expected}`);
    }
  }
  assert.ok(differences.length === 0, differences.join("\n"));
});
