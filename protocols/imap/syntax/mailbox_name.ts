import { INBOX } from "../../../lib/mailbox/store.ts";
import { decodeMailboxName, encodeMailboxName } from "../../../lib/mailbox/utf7.ts";
import { syntaxError } from "../replies.ts";
import type { CommandReader } from "./command_reader.ts";

/** RFC 3501 §9, list-char: what an astring has, and the wildcards. */
const LIST_ATOM = /[!#-'*-[\]-z|}~]+/y;
const PLAIN_NAME = /^(?!NIL$)[\w./-]+$/i;

/** A mailbox name as the store spells it: Unicode, with INBOX in upper case (RFC 3501 §5.1). */
export async function readMailbox(args: CommandReader): Promise<string> {
  return withCanonicalInbox(decode(await args.astring()));
}

/** RFC 3501 §9, list-mailbox, in Unicode. */
export async function readListPattern(args: CommandReader): Promise<string> {
  return decode(await args.astring(LIST_ATOM));
}

export function withCanonicalInbox(name: string): string {
  return name.replace(/^INBOX(?=\/|$)/i, INBOX);
}

/** Modified UTF-7 is printable ASCII, so a name never needs a literal. */
export function formatMailbox(name: string): string {
  const encoded = encodeMailboxName(name);
  return PLAIN_NAME.test(encoded) ? encoded : `"${encoded.replace(/["\\]/g, "\\$&")}"`;
}

function decode(encoded: string): string {
  const name = decodeMailboxName(encoded);
  if (name === undefined) throw syntaxError("a mailbox name in modified UTF-7");
  return name;
}
