import type { Client } from "../../lib/net/protocol.ts";
import type { Wire } from "../../lib/net/wire.ts";
import type { Maildrop } from "./maildrop.ts";
import type { Pop3Options } from "./options.ts";
import { positive } from "./reply.ts";

/** RFC 1939 §3. UPDATE takes no commands, so it is a part of QUIT. */
export type State = "authorization" | "transaction";

/** What the commands of one connection share. */
export class Session {
  /** The greeting's challenge, present only if APOP can work on this connection. */
  readonly apopTimestamp: string | undefined;
  /** The name given by USER, until PASS uses it. */
  pendingUser: string | undefined;
  /** By the clock: no login is checked before this. */
  nextLoginAt = 0;
  /** True while a message is half sent, when no status line can be told from its text. */
  midMessage = false;
  finished = false;
  #maildrop: Maildrop | undefined;

  constructor(readonly options: Pop3Options, readonly client: Client, readonly wire: Wire) {
    this.apopTimestamp = options.authenticator.apopTimestamp(client, client.connection.canStartTls);
  }

  get state(): State {
    return this.#maildrop ? "transaction" : "authorization";
  }

  get maildrop(): Maildrop {
    if (!this.#maildrop) throw new Error("no maildrop is open");
    return this.#maildrop;
  }

  enterTransaction(maildrop: Maildrop): void {
    this.#maildrop = maildrop;
  }

  async releaseMaildrop(): Promise<void> {
    const maildrop = this.#maildrop;
    this.#maildrop = undefined;
    await maildrop?.close();
  }

  ok(text: string): void {
    this.wire.write(positive(text));
  }

  /** A multi-line response. No line may start with a dot. */
  async okWithLines(text: string, lines: Iterable<string>): Promise<void> {
    this.ok(text);
    for (const line of lines) {
      this.wire.write(`${line}\r\n`);
      await this.wire.drain();
    }
    this.wire.write(".\r\n");
  }
}
