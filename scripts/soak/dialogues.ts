import type { Service } from "./site.ts";

/** What a client sends, and the line that ends the answer, if there is one. */
export type Step = readonly [text: string, answer?: RegExp];

export interface Dialogue {
  readonly greeting?: RegExp;
  /** The last step's answer says whether the password was right. */
  login(user: string, password: string): Step[];
  readonly welcome: RegExp;
  /** Follows a login, and stops in the middle of something. */
  readonly unfinished: readonly Step[];
  /** Announces more than the server takes. */
  readonly oversized: string;
}

const CODE = /^\d{3} /;
const TAGGED = /^a /;
const STATUS = /^(\+OK|-ERR)/;
const HUGE = 4_000_000_000;

export const DIALOGUES: Readonly<Record<Service, Dialogue>> = {
  smtp: {
    greeting: CODE,
    login: (user, password) => [
      ["EHLO localhost\r\n", CODE],
      [`AUTH PLAIN ${btoa(`\0${user}\0${password}`)}\r\n`, CODE],
    ],
    welcome: /^235/,
    unfinished: [
      ["MAIL FROM:<alice@localhost>\r\n", CODE],
      ["RCPT TO:<archive@localhost>\r\n", CODE],
      ["DATA\r\n", CODE],
      [`Subject: unfinished\r\n\r\n${"Never acknowledged.\r\n".repeat(5000)}`],
    ],
    oversized: `EHLO localhost\r\nBDAT ${HUGE} LAST\r\n`,
  },
  imap: {
    greeting: /^\* /,
    login: (user, password) => [[`a LOGIN ${user} "${password}"\r\n`, TAGGED]],
    welcome: /^a OK/,
    unfinished: [
      ["a SELECT INBOX\r\n", TAGGED],
      ["a IDLE\r\n", /^[+a] /],
      ["DONE\r\n", TAGGED],
      ["a APPEND INBOX {200000}\r\n", /^[+a] /],
      ["x".repeat(100_000)],
    ],
    oversized: `a LOGIN {${HUGE}+}\r\n`,
  },
  pop3: {
    greeting: STATUS,
    login: (user, password) => [[`USER ${user}\r\n`, STATUS], [`PASS ${password}\r\n`, STATUS]],
    welcome: /^\+OK/,
    unfinished: [["STAT\r\n", STATUS], ["LIST\r\nUIDL\r\nRET"]],
    oversized: "AUTH PLAIN\r\n",
  },
  ftp: {
    greeting: CODE,
    login: (user, password) => [[`USER ${user}\r\n`, CODE], [`PASS ${password}\r\n`, CODE]],
    welcome: /^230/,
    unfinished: [
      ["PBSZ 0\r\n", CODE],
      ["PROT P\r\n", CODE],
      ["EPSV\r\n", CODE],
      ["STOR unfinished\r\n"],
    ],
    oversized: "USER ",
  },
  http: {
    login: (user, password) => [[
      "HEAD /files/none HTTP/1.1\r\nHost: localhost\r\n" +
      `Authorization: Basic ${btoa(`${user}:${password}`)}\r\n\r\n`,
      /^HTTP\//,
    ]],
    welcome: /^HTTP\/1.1 404/,
    unfinished: [["POST /page.txt HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999\r\n\r\nx"]],
    oversized: `POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${HUGE}\r\n\r\n`,
  },
};

export const SERVICES = Object.keys(DIALOGUES) as Service[];
