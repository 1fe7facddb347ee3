import { isAscii, parsePath, type Path } from "./address.ts";
import { type ParameterSyntax, parseParameters } from "./parameters.ts";
import { type Reply, reply, ReplyError } from "./reply.ts";
import type { Session } from "./session.ts";

const MAIL_PARAMETERS: ParameterSyntax = new Map([
  ["SIZE", /^\d{1,20}$/], // RFC 1870 §3
  ["BODY", /^(?:7BIT|8BITMIME)$/i], // RFC 6152 §2
  ["SMTPUTF8", /^$/], // RFC 6531 §3.4
  // RFC 4954 §5: no client is trusted to vouch for another, so the value is dropped. It should
  // be xtext, but curl leaves the "+" of an address as it is.
  ["AUTH", /^[!-~]+$/],
]);
const RCPT_PARAMETERS: ParameterSyntax = new Map();

/** The extensions that are parameters of MAIL. */
export function mailExtensions({ settings }: Session): string[] {
  return [`SIZE ${settings.maxMessageSize}`, "8BITMIME", "SMTPUTF8"];
}

/** MAIL (RFC 5321 §4.1.1.2). */
export async function setSender(session: Session, argument: string): Promise<Reply> {
  const { maxMessageSize, maxTransactionsPerSession } = session.settings;
  if (maxTransactionsPerSession > 0 && session.transactions >= maxTransactionsPerSession) {
    throw new ReplyError(421, "4.7.0", "Too many transactions, connect again");
  }
  const path = pathAfter("FROM:", argument);
  if (!path || (path.mailbox && !path.mailbox.domain)) {
    throw new ReplyError(501, "5.1.7", "Bad sender address", { argument });
  }
  const sender = path.mailbox;
  const from = sender?.text ?? "";
  const parameters = parseParameters(path.rest, MAIL_PARAMETERS);
  const utf8 = parameters.has("SMTPUTF8");
  // RFC 6531 §3.5.
  if (!utf8 && !isAscii(from)) {
    throw new ReplyError(550, "5.6.7", "That address needs SMTPUTF8", { from });
  }
  if (Number(parameters.get("SIZE") ?? 0) > maxMessageSize) throw tooLarge(maxMessageSize, from);
  await session.router.checkSender(sender, session);
  const id = `${session.client.id}-${++session.transactions}`;
  session.envelope = { id, sender, utf8, recipients: [] };
  return reply(250, "2.1.0", "Sender OK");
}

/** RCPT (RFC 5321 §4.1.1.3). */
export async function addRecipient(session: Session, argument: string): Promise<Reply> {
  const { recipients, utf8 } = session.envelope!;
  const path = pathAfter("TO:", argument);
  if (!path?.mailbox) throw new ReplyError(501, "5.1.3", "Bad recipient address", { argument });
  parseParameters(path.rest, RCPT_PARAMETERS);
  if (!utf8 && !isAscii(path.mailbox.text)) {
    throw new ReplyError(553, "5.6.7", "That address needs SMTPUTF8", { to: path.mailbox.text });
  }
  // RFC 5321 §4.5.3.1.10: temporary, so that the client sends the rest in another transaction.
  if (recipients.length >= session.settings.maxRecipients) {
    return reply(452, "4.5.3", "Too many recipients");
  }
  recipients.push(await session.router.route(path.mailbox, session));
  return reply(250, "2.1.5", "Recipient OK");
}

/** The refusal of a message that is, or is declared to be, over the limit (RFC 1870 §6). */
export function tooLarge(maxMessageSize: number, from: string): ReplyError {
  return new ReplyError(552, "5.3.4", `Message is larger than ${maxMessageSize} bytes`, { from });
}

function pathAfter(keyword: string, argument: string): Path | undefined {
  if (argument.slice(0, keyword.length).toUpperCase() !== keyword) {
    throw new ReplyError(501, "5.5.2", `Expected ${keyword}<address>`);
  }
  // RFC 5321 §3.3 forbids a space after the colon, but Outlook sends one.
  return parsePath(argument.slice(keyword.length).trimStart());
}
