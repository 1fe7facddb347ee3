import { MailboxView } from "../mailbox_view.ts";
import { NO_SUCH_MAILBOX, ok, type Reply } from "../replies.ts";
import type { Session } from "../session.ts";
import type { CommandReader } from "../syntax/command_reader.ts";
import { readMailbox } from "../syntax/mailbox_name.ts";

/** RFC 3501 §6.3.1. */
export function select(session: Session, args: CommandReader): Promise<Reply> {
  return open(session, args, "READ-WRITE");
}

/** RFC 3501 §6.3.2. */
export function examine(session: Session, args: CommandReader): Promise<Reply> {
  return open(session, args, "READ-ONLY");
}

async function open(
  session: Session,
  args: CommandReader,
  access: "READ-WRITE" | "READ-ONLY",
): Promise<Reply> {
  args.space();
  const name = await readMailbox(args);
  args.end();
  // Even if the new mailbox cannot be opened, the old one is no longer selected.
  await session.deselect();
  const folder = await session.account.open(name);
  if (!folder) return NO_SUCH_MAILBOX;
  const view = new MailboxView(folder, access === "READ-ONLY", session.enabled);
  session.select(view);
  const { firstUnseen } = session.summaries.of(folder);
  await session.sendAll([
    ...view.flagDefinitions(),
    `${folder.messages.length} EXISTS`,
    // \Recent is not kept: RFC 9051 has deprecated it.
    "0 RECENT",
    ...firstUnseen ? [`OK [UNSEEN ${firstUnseen}] First unseen message`] : [],
    `OK [UIDVALIDITY ${folder.uidValidity}] UIDs are valid`,
    `OK [UIDNEXT ${folder.uidNext}] Next UID`,
  ]);
  return ok(`[${access}] Selected`);
}
