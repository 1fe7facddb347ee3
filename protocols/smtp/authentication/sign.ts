import { type Mailbox, parseMailbox } from "../address.ts";
import { ReplyError } from "../reply.ts";
import { authorsOf } from "./authors.ts";
import type { HeldMessage } from "./held_message.ts";
import { keysFor } from "./keys.ts";
import type { AuthenticationOptions } from "./router.ts";
import { signatureFields } from "./signature.ts";

/**
 * The DKIM-Signature fields for a message of ours; none if we have no key for its author.
 * @param checkAuthor Throws unless the user may send from the address.
 */
export async function sign(
  message: HeldMessage,
  { keys, clock }: AuthenticationOptions,
  checkAuthor: (author: Mailbox) => Promise<void>,
): Promise<string> {
  const { fields, addresses } = await authorsOf(message);
  const authors = addresses.map((address) => parseMailbox(address));
  const chosen = new Set(authors.flatMap((author) => keysFor(keys, author?.domain ?? "")));
  if (chosen.size === 0) return "";
  if (fields.length > 1 || authors.includes(undefined)) {
    throw new ReplyError(550, "5.6.0", "A message needs one well-formed From header");
  }
  // A signature vouches for the From header, so the envelope's sender is not enough.
  for (const author of authors) await checkAuthor(author!);
  if (message.hasOverlongLine) {
    throw new ReplyError(550, "5.6.0", "A line of the message is too long to sign");
  }
  return await signatureFields(message, [...chosen], clock.now());
}
