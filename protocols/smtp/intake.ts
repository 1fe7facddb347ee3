import { concatBytes, encodeUtf8 } from "../../lib/bytes.ts";
import { tooLarge } from "./envelope.ts";
import { ReplyError } from "./reply.ts";
import type { Envelope, Handover } from "./router.ts";
import type { Session } from "./session.ts";
import { HopCounter, receivedHeader } from "./trace.ts";

/** RFC 5321 §6.3. */
const MAX_HOPS = 100;
const WHITE_SPACE = encodeUtf8(" \t");

/**
 * Passes one message to its handover, under our Received header and within the limits. The first
 * failure is kept for `finish`, because the client cannot be told before it has sent everything.
 */
export class Intake {
  readonly #hops = new HopCounter();
  #size = 0;
  #failure: { readonly error: unknown } | undefined;

  constructor(
    private readonly session: Session,
    private readonly envelope: Envelope,
    private readonly handover: Handover,
  ) {}

  /** The bytes of the message so far, stored or not. */
  get size(): number {
    return this.#size;
  }

  /** Takes the next bytes of the message, and resolves once they are written. Never rejects. */
  async write(content: Uint8Array): Promise<void> {
    if (content.length === 0) return;
    const first = this.#size === 0;
    this.#size += content.length;
    if (this.#failure || this.#oversized) return;
    this.#hops.push(content);
    try {
      await this.handover.write(first ? this.#stamped(content) : content);
    } catch (error) {
      this.#failure = { error };
    }
  }

  /** Resolves once the message is on disk, or throws the reason why it is refused. */
  async finish(): Promise<void> {
    const from = this.envelope.sender?.text ?? "";
    if (this.#oversized) throw tooLarge(this.session.settings.maxMessageSize, from);
    if (this.#hops.count > MAX_HOPS) {
      throw new ReplyError(554, "5.4.6", "Too many Received headers: a mail loop", { from });
    }
    if (this.#failure) throw this.#failure.error;
    if (this.#size === 0) await this.handover.write(this.#stamped(encodeUtf8("\r\n")));
    await this.handover.commit();
  }

  get #oversized(): boolean {
    return this.#size > this.session.settings.maxMessageSize;
  }

  #stamped(start: Uint8Array): Uint8Array {
    const { hello, client, principal, settings } = this.session;
    const header = receivedHeader({
      hello: hello!,
      connection: client.connection,
      authenticated: principal !== undefined,
      hostname: settings.hostname,
      time: new Date(settings.clock.now()),
    }, this.envelope);
    // RFC 5322 §2.2.3: an indented first line would continue our header, so it starts the body.
    const gap = WHITE_SPACE.includes(start[0]!) ? "\r\n" : "";
    return concatBytes([encodeUtf8(header + gap), start]);
  }
}
