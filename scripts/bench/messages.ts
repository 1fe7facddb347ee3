import { join } from "node:path";
import { DOMAIN } from "./site.ts";

const MESSAGE_BYTES = 4096;
const FILLER = "The quick brown fox jumps over the lazy dog, and then rests a while.\r\n";

/** 4 KB. Every second one has a text and an HTML part. */
export function message(number: number, user: string): string {
  const multipart = number % 2 === 1;
  const text = "Content-Type: text/plain; charset=utf-8\r\n\r\n";
  const head = [
    `From: Some Sender <${user}@${DOMAIN}>`,
    `To: Some Reader <${user}@${DOMAIN}>`,
    `Subject: Report (${number})`,
    "Date: Mon, 5 Jan 2026 10:00:00 +0000",
    `Message-ID: <${number}@${DOMAIN}>`,
    "MIME-Version: 1.0",
    multipart ? `Content-Type: multipart/alternative; boundary=b\r\n\r\n--b\r\n${text}` : text,
  ].join("\r\n") + `Item (${number})\r\n`;
  const end = multipart
    ? "\r\n--b\r\nContent-Type: text/html\r\n\r\n<p>Hi</p>\r\n--b--\r\n"
    : "\r\n";
  return head.padEnd(MESSAGE_BYTES - end.length, FILLER).replace(/\r$/, ".") + end;
}

/** Makes a user's Maildir, with `count` messages that have been read. */
export function fillMaildir(mail: string, user: string, count: number): void {
  for (const part of ["cur", "new", "tmp"]) {
    Deno.mkdirSync(join(mail, user, part), { recursive: true });
  }
  for (let number = 0; number < count; number++) {
    const name = `${1_700_000_000 + number}.M1P1.bench,S=${MESSAGE_BYTES},W=${MESSAGE_BYTES}:2,S`;
    Deno.writeTextFileSync(join(mail, user, "cur", name), message(number, user));
  }
}
