import type { Authenticator } from "../../lib/auth/authenticator.ts";
import type { Clock } from "../../lib/clock.ts";
import type { Timeouts } from "../../lib/net/dialogue.ts";
import type { Client } from "../../lib/net/protocol.ts";
import { Wire } from "../../lib/net/wire.ts";
import type { Principal } from "../../lib/realm/realm.ts";
import { Allowance } from "./allowance.ts";
import type { Envelope, Origin, Router } from "./router.ts";
import type { Hello } from "./trace.ts";

/** How a listener speaks SMTP, wherever its mail goes. */
export interface SessionSettings {
  readonly authenticator: Authenticator;
  readonly clock: Clock;
  readonly timeouts: Timeouts;
  /** Refuse all but EHLO, STARTTLS, NOOP and QUIT in clear. */
  readonly requireTls: boolean;
  /** The server's name in the greeting and in Received headers. */
  readonly hostname: string;
  /** Take mail only after a login. */
  readonly authRequired: boolean;
  /** In bytes, without the headers that the server adds. */
  readonly maxMessageSize: number;
  readonly maxRecipients: number;
  /** 0: no limit. */
  readonly maxTransactionsPerSession: number;
}

/** Before EHLO; between transactions; after MAIL; after an accepted RCPT (RFC 5321 §4.1.4). */
export type State = "connected" | "ready" | "has-sender" | "has-recipient";

/** What the commands of one connection share. */
export class Session implements Origin {
  readonly wire: Wire;
  readonly allowance: Allowance;
  hello: Hello | undefined;
  principal: Principal | undefined;
  envelope: Envelope | undefined;
  /** How many transactions have been begun. */
  transactions = 0;

  constructor(
    readonly client: Client,
    readonly settings: SessionSettings,
    readonly router: Router,
  ) {
    this.wire = new Wire(client.connection);
    this.allowance = new Allowance(settings.maxRecipients);
  }

  get state(): State {
    if (!this.hello) return "connected";
    if (!this.envelope) return "ready";
    return this.envelope.recipients.length === 0 ? "has-sender" : "has-recipient";
  }

  get awaitsLogin(): boolean {
    return this.settings.authRequired && !this.principal;
  }
}
