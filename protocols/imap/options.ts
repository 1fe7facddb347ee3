import type { Authenticator } from "../../lib/auth/authenticator.ts";
import type { MailStore } from "../../lib/mailbox/store.ts";
import type { Timeouts } from "../../lib/net/dialogue.ts";

/** What one IMAP listener serves, and under which limits. */
export interface ImapOptions {
  readonly authenticator: Authenticator;
  readonly store: MailStore;
  readonly timeouts: Timeouts;
  /** In clear, refuse all but CAPABILITY, NOOP, LOGOUT and STARTTLS. */
  readonly requireTls: boolean;
  /** In bytes, without the CRLF. An AUTHENTICATE line may be longer. */
  readonly maxLineLength: number;
  /** In bytes. */
  readonly maxLiteralSize: number;
}
