import type { MailStore } from "../../lib/mailbox/store.ts";
import { converse } from "../../lib/net/dialogue.ts";
import type { Client, Protocol } from "../../lib/net/protocol.ts";
import { canonicalDomain } from "./address.ts";
import { SmtpDialogue } from "./dialogue.ts";
import { LocalDelivery } from "./local_delivery.ts";
import { formatReply, reply } from "./reply.ts";
import { Session, type SessionSettings } from "./session.ts";
import { traceName } from "./trace.ts";

/** The settings of an SMTP listener that delivers locally. */
export interface SmtpOptions extends SessionSettings {
  readonly store: MailStore;
  /** The domain whose mail is taken, in A-labels or U-labels. */
  readonly localDomain: string;
}

/** SMTP (RFC 5321) that delivers to the realm's users and relays for nobody. */
export function smtpProtocol(options: SmtpOptions): Protocol {
  const router = new LocalDelivery(options.authenticator, options.store, options.localDomain);
  const hostname = canonicalDomain(options.hostname) ?? traceName(options.hostname);
  const settings = { ...options, hostname };
  return {
    alpn: ["smtp"],
    busyReply: formatReply(reply(421, "4.7.0", "Too many connections, try again later")),
    serve(client: Client): Promise<void> {
      const session = new Session(client, settings, router);
      return converse(client, session.wire, settings.timeouts, new SmtpDialogue(session));
    },
  };
}
