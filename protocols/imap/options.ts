import type { Authenticator } from "../../lib/auth/authenticator.ts";
import type { MailStore } from "../../lib/mailbox/store.ts";
import type { Timeouts } from "../../lib/net/dialogue.ts";
import type { QuotaManager } from "../../lib/quota/manager.ts";

/** The extensions that an operator can turn off. */
export type Feature = "IDLE" | "NAMESPACE" | "QUOTA" | "MOVE" | "CONDSTORE" | "QRESYNC";

/** What one IMAP listener serves, and under which limits. */
export interface ImapOptions {
  readonly authenticator: Authenticator;
  readonly store: MailStore;
  readonly quota?: QuotaManager;
  readonly timeouts: Timeouts;
  /** In clear, refuse all but CAPABILITY, NOOP, LOGOUT and STARTTLS. */
  readonly requireTls: boolean;
  /** In bytes, without the CRLF. An AUTHENTICATE line may be longer. */
  readonly maxLineLength: number;
  /** In bytes. */
  readonly maxLiteralSize: number;
  readonly disabled?: readonly Feature[];
  /** The answer to ID (RFC 2971). Default: the server's name, and no version. */
  readonly serverIdFields?: ReadonlyMap<string, string>;
}
