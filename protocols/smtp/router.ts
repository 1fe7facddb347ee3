import type { Channel } from "../../lib/auth/login.ts";
import type { Principal } from "../../lib/realm/realm.ts";
import type { Mailbox } from "./address.ts";

/** Who is handing us mail. */
export interface Origin {
  readonly client: Channel;
  /** Absent when the client has not logged in. */
  readonly principal: Principal | undefined;
}

/** An accepted recipient, and where its mail goes. */
export interface Recipient {
  readonly mailbox: Mailbox;
  /** The canonical name of the local user. */
  readonly user: string;
}

/** One mail transaction (RFC 5321 §2.3.1). */
export interface Envelope {
  /** Names the message in its Received header, the log and the final reply. */
  readonly id: string;
  /** Null for `<>`. */
  readonly sender: Mailbox | null;
  /** Whether MAIL had the SMTPUTF8 parameter. */
  readonly utf8: boolean;
  readonly recipients: Recipient[];
}

/** A message on its way in. Disposing of it removes whatever was not committed. */
export interface Handover extends AsyncDisposable {
  write(chunk: Uint8Array): Promise<void>;
  /** Takes responsibility for the message. Resolves only once it is on disk. */
  commit(): Promise<void>;
}

/** Decides what mail is taken and where it goes. Each method refuses with a `ReplyError`. */
export interface Router {
  checkSender(sender: Mailbox | null, origin: Origin): Promise<void>;
  route(recipient: Mailbox, origin: Origin): Promise<Recipient>;
  begin(envelope: Envelope): Promise<Handover>;
}
