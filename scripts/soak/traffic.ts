import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { filesBelow } from "../support/project.ts";
import { run } from "../support/run.ts";
import { PAGE, type Service, type Site } from "./site.ts";

const OFFICE = "127.101.0.1";
const BODY = "Sixty-four bytes of text, which have to arrive just as they are\r\n".repeat(256);

export function hasProgram(name: string): boolean {
  return (Deno.env.get("PATH") ?? "").split(delimiter).some((dir) => existsSync(join(dir, name)));
}

/** Honest work by outside programs, with every byte checked. */
export class Traffic {
  readonly usesHttp3: boolean = hasProgram("gtlsclient");
  readonly acknowledged: string[] = [];
  #rounds = 0;

  constructor(private readonly site: Site) {}

  /** Takes a message and a file through every protocol, by STARTTLS and implicit TLS in turn. */
  async round(): Promise<void> {
    const number = this.#rounds++;
    const text = `From: alice@localhost\r\nSubject: Round ${number}\r\n\r\n${BODY}`;
    const url = (service: Service, path: string, secure = number % 2 === 0): string =>
      `${service}${secure ? "s" : ""}://127.0.0.1:${this.site.port(service, secure)}/${path}`;
    const check = (what: string, got: string): void => {
      if (!got.endsWith(text)) throw new Error(`${what} gave other bytes than were sent`);
    };

    const envelope = ["--mail-from", "alice@localhost"]
      .concat(["bob", "archive"].flatMap((user) => ["--mail-rcpt", `${user}@localhost`]));
    await this.#curl("alice", [...envelope, "-T", "-", url("smtp", "localhost")], text);
    this.acknowledged.push(text);
    check("IMAP", await this.#curl("bob", [url("imap", "INBOX;MAILINDEX=1")]));
    check("POP3", await this.#curl("bob", [url("pop3", "1")]));
    await this.#curl("bob", ["-X", "DELE", "-I", url("pop3", "1")]);

    await this.#curl("alice", ["-T", "-", url("ftp", "round.txt")], text);
    check("FTP", await this.#curl("bob", [url("ftp", "round.txt")]));
    for (const version of ["--http1.1", "--http2"]) {
      check(version, await this.#curl("bob", [version, url("http", "files/round.txt", true)]));
    }
    if (this.usesHttp3) await this.#fetchOverHttp3();
  }

  /** Compares the Maildir that nobody empties with what SMTP has acknowledged. */
  async audit(): Promise<{ lost: number; unacknowledged: number }> {
    const mail = join(this.site.dir, "mail");
    const stored = new Map<string, string>();
    for (
      const path of filesBelow(mail).filter((path) => /\barchive\/(.*\/)?(new|cur)\//.test(path))
    ) {
      const text = await Deno.readTextFile(join(mail, path));
      stored.set(path, text.slice(text.indexOf("From: alice@")).replace(/\r?\n/g, "\r\n"));
    }
    const texts = new Set(stored.values());
    const lost = this.acknowledged.filter((text) => !texts.has(text)).length;
    return { lost, unacknowledged: stored.size - (this.acknowledged.length - lost) };
  }

  #curl(user: string, args: string[], input?: string): Promise<string> {
    const { dir, password } = this.site;
    return run([
      "curl",
      ...["-q", "-sSf", "--noproxy", "*", "--max-time", "30", "--interface", OFFICE, "--ssl-reqd"],
      ...["--cacert", join(dir, "ca.pem"), "-u", `${user}:${password}`, ...args],
    ], { input });
  }

  async #fetchOverHttp3(): Promise<void> {
    const { server, dir } = this.site;
    const port = String(server.port("http", "quic"));
    await run([
      "gtlsclient",
      ...["-q", "--exit-on-all-streams-close", `--download=${dir}`],
      ...["127.0.0.1", port, `https://localhost:${port}/page.txt`],
    ]);
    const got = await Deno.readTextFile(join(dir, "page.txt"));
    await Deno.remove(join(dir, "page.txt"));
    if (got !== PAGE) throw new Error("HTTP/3 gave other bytes than the page has");
  }
}
