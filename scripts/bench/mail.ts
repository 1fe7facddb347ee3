import { join } from "node:path";
import { encodeBase64, encodeUtf8 } from "../../lib/bytes.ts";
import { FROM_SOURCE, GumdropProcess } from "../support/gumdrop_process.ts";
import type { Figure, Setting } from "./benchmark.ts";
import { LineClient } from "./line_client.ts";
import { cpuPerUnit } from "./usage.ts";

const MESSAGE_BYTES = 4096;
const SMTP_LAST_LINE = /^\d{3} /;
const IMAP_LAST_LINE = /^a /;

/** Where and how alice logs in. */
interface Account {
  readonly port: number;
  readonly caPem: string;
  readonly password: string;
}

/** Server CPU for a TLS handshake, LOGIN, SELECT and LOGOUT. */
export function imapLogin(setting: Setting): AsyncIterable<Figure> {
  return measure("Server CPU: TLS, IMAP login, SELECT, logout", "imap", selectInbox, setting);
}

/** Server CPU for a TLS handshake, AUTH and one 4 KB message, until it is in the Maildir. */
export function submission(setting: Setting): AsyncIterable<Figure> {
  return measure("Server CPU: TLS, SMTP login, 4 KB message", "smtp", submitMessage, setting);
}

async function* measure(
  name: string,
  service: string,
  session: (account: Account) => Promise<void>,
  { dir, rounds }: Setting,
): AsyncIterable<Figure> {
  await using server = await GumdropProcess.start(
    [...FROM_SOURCE, "dev", "--dir", dir, "--free-ports"],
  );
  const account: Account = {
    port: server.port(service, "tls"),
    caPem: await Deno.readTextFile(join(dir, "ca.pem")),
    password: JSON.parse(await Deno.readTextFile(join(dir, "passwords.json"))).alice,
  };
  yield { name, unit: "ms", samples: await cpuPerUnit(server.pid, rounds, () => session(account)) };
}

async function selectInbox({ port, caPem, password }: Account): Promise<void> {
  using client = await LineClient.connect(port, caPem);
  await client.expect(/^\* /, "* OK");
  for (const command of [`LOGIN alice "${password}"`, "SELECT INBOX", "LOGOUT"]) {
    await client.ask(`a ${command}`, IMAP_LAST_LINE, "a OK");
  }
}

async function submitMessage({ port, caPem, password }: Account): Promise<void> {
  const head = "From: alice@localhost\r\nTo: bob@localhost\r\nSubject: Benchmark\r\n\r\n";
  const message = head.padEnd(MESSAGE_BYTES - 2, `${"x".repeat(62)}\r\n`);
  const steps = [
    ["EHLO localhost", "250"],
    [`AUTH PLAIN ${encodeBase64(encodeUtf8(`\0alice\0${password}`))}`, "235"],
    ["MAIL FROM:<alice@localhost>", "250"],
    ["RCPT TO:<bob@localhost>", "250"],
    ["DATA", "354"],
    [`${message}\r\n.`, "250"],
    ["QUIT", "221"],
  ] as const;
  using client = await LineClient.connect(port, caPem);
  await client.expect(SMTP_LAST_LINE, "220");
  for (const [line, code] of steps) await client.ask(line, SMTP_LAST_LINE, code);
}
