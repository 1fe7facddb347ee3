import { Buffer } from "node:buffer";

const lines = (...texts: string[]) => texts.join("\r\n");
const multipart = (subtype: string, boundary: string, ...parts: string[]) =>
  lines(
    `Content-Type: multipart/${subtype}; boundary="${boundary}"`,
    "",
    ...parts.flatMap((part) => [`--${boundary}`, part]),
    `--${boundary}--`,
  );
const text = (body: string) => lines("Content-Type: text/plain; charset=utf-8", "", body);
const enclosed = (message: string) => lines("Content-Type: message/rfc822", "", message);
const headed = (...fields: string[]) => lines(...fields, "", "Body", "");
const mixed = (...rest: string[]) =>
  lines("Content-Type: multipart/mixed; boundary=b", "", ...rest);

const ATTACHMENT = lines(
  'Content-Type: Application/PDF; Name="a \\"b\\".pdf"',
  "Content-Transfer-Encoding: BASE64",
  "Content-Disposition: attachment; filename=a.pdf; size=7",
  "Content-ID: <pdf@example.com>",
  "Content-Description: A report",
  "Content-Language: en, de-CH (Swiss)",
  "Content-Location: https://example.com/a.pdf",
  "Content-MD5: Q2hlY2sgSW50ZWdyaXR5IQ==",
  "",
  "JVBE",
  "RgAB/w==",
);
const QUOTED = lines(
  "Content-Type: text/html; charset=iso-8859-1 (Latin)",
  "Content-Transfer-Encoding: quoted-printable",
  "",
  "caf=E9 au =",
  "lait  ",
  "1=3D1",
  "",
);

const TEXTS = {
  "plain": headed(
    "Received: from a by b;",
    "\tMon, 2 Feb 2026 10:00:00 +0000",
    "Date: Mon, 2 Feb 2026 10:00:00 +0000",
    "From: Alice <alice@example.com>",
    "To: bob@example.com",
    "Subject: Hello",
    "Message-ID: <1@example.com>",
  ),
  "folded fields": headed(
    "Subject:  one",
    '\ttwo   "three" \\ ',
    "In-Reply-To: <1@a>",
    " <2@a>",
    "to: a@b,",
    "  c@d",
  ),
  "address forms": headed(
    'From: "Doe, \\"J\\"" <j@example.com>, k@example.com (Kay)',
    "Sender: John Q. Public <@a,@b:q@[192.0.2.1]>",
    'Reply-To: "odd local"@example.com',
    "To: Team: a@b, C <c@d>;, e@f",
    "Cc: undisclosed-recipients:;",
    "Bcc: =?utf-8?q?Z=C3=BC?= <z@example.com>",
  ),
  "broken addresses": headed("From: root", "Sender:", "To: <>", "Cc: Name <local>, a@b,"),
  "eight-bit fields": headed("Subject: Gr\xc3\xbc\xc3\x9fe", "From: Ren\xe9 <r@example.com>"),
  "empty fields": headed("Subject:", "Date:", "To:", "Message-ID: "),
  "repeated fields": headed("Subject: a", "Subject: b", "Content-Type: a/b", "Content-Type: c/d"),
  "space before a colon": headed("Subject : spaced", "X-Other: 1"),
  "a line without a colon": headed("Subject: a", "no colon here", "To: a@b"),
  "no header": "\r\nBody\r\n",
  "no body": "Subject: a\r\n\r\n",
  "no empty line": "Subject: a\r\n",
  "no last line ending": "Subject: a\r\n\r\none\r\ntwo",
  "a type without a subtype": headed("Content-Type: text"),
  "continued parameters": headed(
    "Content-Type: application/x-a; name*1=b; name*0=a; plain=1",
    "Content-Disposition: attachment; filename*0*=utf-8''%C3%A4; filename*1=\"b c\"",
  ),
  "untidy parameters": headed('Content-Type: text/plain ; format = flowed;; charset="";'),
  "base64 alone": ATTACHMENT,
  "quoted-printable alone": QUOTED,
  "attachments": multipart("mixed", "b", text("See these."), ATTACHMENT, QUOTED) + "\r\n",
  "nested multiparts": multipart(
    "mixed",
    "outer",
    multipart("alternative", "inner", text("a\r\n"), QUOTED),
    multipart("related", "other", text("b")) + "\r\n",
  ),
  "forwarded": multipart(
    "mixed",
    "b",
    enclosed(headed("Subject: inner", "From: a@b")),
    enclosed("Subject: deep\r\n" + multipart("mixed", "c", text("x"), enclosed(QUOTED))),
  ),
  "a message in a message": enclosed(enclosed(headed("Subject: core"))),
  "digest": multipart("digest", "b", "\r\n" + headed("Subject: one"), text("two")),
  "report": multipart("report", "b", lines("Content-Type: message/delivery-status", "", "A: b")),
  "preamble and epilogue": mixed("before", "--b  ", "", "x", "--b--  ", "after", "--b", "more"),
  "never closed": mixed("--b", text("one"), "--b", text("two"), ""),
  "inner never closed": multipart(
    "mixed",
    "a",
    mixed("--b", text("one")),
    text("two"),
  ),
  "no parts": mixed("nothing", ""),
  "no boundary": headed("Content-Type: multipart/mixed"),
  "empty parts": mixed("--b", "--b", "", "--b", "", "", "--b--", ""),
  "parts without bodies": mixed("--b", "A: b", "--b", "A: b", "", "--b--", ""),
  "an empty enclosed message": multipart("mixed", "b", enclosed(""), text("x")),
  "one boundary starts another": multipart(
    "mixed",
    "b1",
    multipart("mixed", "b", text("x")),
    multipart("mixed", "b12", text("y")),
  ),
  "the same boundary twice": multipart("mixed", "b", multipart("mixed", "b", text("x")), text("y")),
  "text after a delimiter": mixed("--b", "", "x", "--bb", "", "y", "-- ", "--b--", ""),
  "an unquoted boundary": lines(
    "Content-Type: multipart/mixed; boundary==_a",
    "",
    "--=_a",
    "",
    "x",
  ),
  "NUL": "Subject: a\r\n\r\na\0b\r\n",
  "a long line": multipart("mixed", "b", text("x".repeat(70_000)), text("y")),
};

/** Messages that are sound, odd or broken, by what is special about each. */
export const SAMPLES = new Map(
  Object.entries(TEXTS).map(([name, message]) => [name, Buffer.from(message, "latin1")]),
);
