import { domainToUnicode } from "node:url";
import type { Authenticator } from "../../lib/auth/authenticator.ts";
import { concatBytes, encodeUtf8 } from "../../lib/bytes.ts";
import { OperatorError } from "../../lib/errors.ts";
import { type MailStore, StoreError } from "../../lib/mailbox/store.ts";
import type { Principal } from "../../lib/realm/realm.ts";
import { canonicalDomain, type Mailbox, parseMailbox } from "./address.ts";
import { ReplyError } from "./reply.ts";
import type { Envelope, Handover, Origin, Recipient, Router } from "./router.ts";
import { returnPathHeader } from "./trace.ts";

const ROLES_THAT_SEND_AS_ANYONE = ["admin", "postmaster"];

/** Takes mail for the realm's users at one domain, and for nobody else. */
export class LocalDelivery implements Router {
  readonly #domain: string;
  /** Users whom the store is known to accept, so that it is asked only once. */
  readonly #deliverable = new Set<string>();

  constructor(
    private readonly authenticator: Authenticator,
    private readonly store: MailStore,
    localDomain: string,
  ) {
    const domain = canonicalDomain(localDomain);
    if (domain === undefined) {
      throw new OperatorError(`local-domain ${JSON.stringify(localDomain)} is not a domain name`);
    }
    this.#domain = domain;
  }

  /**
   * RFC 6409 §6.1. The null sender claims to be nobody, and read receipts need it (§3.2). A
   * stranger may name a local sender, as forwarders do when they bring our users' mail back.
   */
  checkSender(sender: Mailbox | null, { client, principal }: Origin): Promise<void> {
    if (!sender || !principal || this.#maySendAs(principal, sender)) return Promise.resolve();
    this.authenticator.deny(client, principal, `may not send as ${sender.text}`);
    return Promise.reject(
      new ReplyError(550, "5.7.1", "You may not send from that address", { from: sender.text }),
    );
  }

  async route(mailbox: Mailbox): Promise<Recipient> {
    const to = mailbox.text;
    // The local part is only ever a user's name, so `%` and `!` in it lead nowhere.
    if ((mailbox.domain ?? this.#domain) !== this.#domain || mailbox.localPart.includes("@")) {
      throw new ReplyError(550, "5.7.1", "Relaying denied", { to });
    }
    for (const name of this.#possibleNames(mailbox)) {
      const verdict = await this.authenticator.findUser(name);
      if (verdict.kind === "accepted") {
        const user = verdict.principal.name;
        if (await this.#canHaveMailbox(user)) return { mailbox, user };
        throw new ReplyError(550, "5.2.1", "That user cannot have a mailbox", { to });
      }
      if (verdict.kind === "unavailable") {
        const details = { to, reason: verdict.reason };
        throw new ReplyError(451, "4.3.0", "Cannot look up the user, try again later", details);
      }
    }
    throw new ReplyError(550, "5.1.1", "No such user here", { to });
  }

  async begin({ sender, recipients }: Envelope): Promise<Handover> {
    const draft = await this.store.draft();
    let prefix: Uint8Array | undefined = encodeUtf8(returnPathHeader(sender));
    return {
      write(chunk: Uint8Array): Promise<void> {
        const bytes = prefix ? concatBytes([prefix, chunk]) : chunk;
        prefix = undefined;
        return draft.write(bytes);
      },
      commit: () => draft.deliver([...new Set(recipients.map(({ user }) => user))]),
      [Symbol.asyncDispose]: () => draft[Symbol.asyncDispose](),
    };
  }

  /** Asked at RCPT, because after DATA one such user would fail the message for all. */
  async #canHaveMailbox(user: string): Promise<boolean> {
    if (this.#deliverable.has(user)) return true;
    try {
      await this.store.account(user).folders();
    } catch (error) {
      if (error instanceof StoreError && error.problem === "bad-name") return false;
      throw error;
    }
    this.#deliverable.add(user);
    return true;
  }

  #maySendAs({ name, roles }: Principal, sender: Mailbox): boolean {
    if (ROLES_THAT_SEND_AS_ANYONE.some((role) => roles.has(role))) return true;
    const own = parseMailbox(name) ?? { localPart: name, domain: this.#domain };
    return sender.domain === own.domain && fold(sender.localPart) === fold(own.localPart);
  }

  /** A realm's names may be bare or whole addresses, and it may or may not ignore case. */
  #possibleNames({ localPart }: Mailbox): Set<string> {
    const endings = ["", `@${this.#domain}`, `@${domainToUnicode(this.#domain)}`];
    return new Set(endings.flatMap((ending) => [localPart + ending, fold(localPart) + ending]));
  }
}

function fold(name: string): string {
  return name.toLowerCase().normalize("NFC");
}
