import { Readable } from "node:stream";
import { dkimSign } from "mailauth/lib/dkim/sign.js";
import { type Mailbox, parseMailbox } from "../address.ts";
import { ReplyError } from "../reply.ts";
import { authorsOf } from "./authors.ts";
import type { HeldMessage } from "./held_message.ts";
import { keysFor } from "./keys.ts";
import type { AuthenticationOptions } from "./router.ts";

/**
 * The DKIM-Signature fields for a user's message; none if we have no key for its author.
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
  const signatureData = [...chosen].map(({ domain, selector, privateKey }) => (
    { signingDomain: domain, selector, privateKey }
  ));
  const { signatures, errors } = await dkimSign(
    Readable.from(message.read(message.fields), { objectMode: false }),
    // The declared type asks for one key at the top level, which the signer never reads.
    { ...signatureData[0]!, signatureData, signTime: new Date(clock.now()), strict: true },
  );
  if (errors.length > 0) throw new Error(`Cannot sign: ${errors[0]!.err.message}`);
  return signatures;
}
